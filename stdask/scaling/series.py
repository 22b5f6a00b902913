"""A series: checked as a whole, then measured point by point and stored after each."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import xarray as xr

from stdask.errors import InputError
from stdask.input.settings import Settings
from stdask.parallel.resources import allowed_cores
from stdask.scaling.dataset import Store, SystemSize, as_dataset, measurements
from stdask.scaling.inputs import as_toml, repeated
from stdask.scaling.launchers import Launcher
from stdask.scaling.measurement import Measurement
from stdask.scaling.points import choose_points, kind_of
from stdask.scaling.request import Point, SeriesRequest
from stdask.scaling.trial import Trial
from stdask.setup.physics import physics
from stdask.setup.resolve import resolve
from stdask.setup.setup import Setup
from stdask.storage.lock import Lock
from stdask.storage.migration import migrated

_REMEDY = "choose another output, or --overwrite it"


@dataclass(frozen=True, eq=False)
class Series:
    """A scaling study: its points with their inputs, how they are run, and where it is stored."""

    settings: Settings
    launcher: Launcher
    store: Store
    sizes: dict[Point, SystemSize]
    inputs: dict[Point, str]
    attributes: dict[str, Any]

    @classmethod
    def checked(
        cls,
        settings: Settings,
        request: SeriesRequest,
        launcher: Launcher,
        store: Store,
        overwrite: bool,
    ) -> "Series":
        """Resolve every point, so that a fault of the last is found before the first is run."""
        if overwrite or (stored := store.load()) is None:
            base = resolve(settings)
        else:
            # The stored k-points are those of the unrepeated system, and wrong for other sizes.
            entries = stored.attrs["input"].items()
            base = migrated(settings, {key: text for key, text in entries if "kpoints" not in key})
        sizes, inputs = {}, {}
        for point in choose_points(request, base.grid, allowed_cores()):
            with warnings.catch_warnings(action="ignore"):  # the base has given them already
                setup = repeated(base, point.repeat)
            launcher.check(point, setup, store.trial(point))
            sizes[point], inputs[point] = SystemSize.of(setup), as_toml(setup)
        attributes = {
            "kind": kind_of(request).value,
            "launcher": launcher.name,
            "system": base.structure.formula if base.structure else "model system",
            "method": settings.method.name,
            "input": _identity(base),
        }
        return cls(base.settings, launcher, store, sizes, inputs, attributes)

    def dataset(self, measured: dict[Point, Measurement]) -> xr.Dataset:
        return as_dataset(self.sizes, measured, self.attributes)

    def begin(self, overwrite: bool, lock: Lock) -> dict[Point, Measurement]:
        """Prepare the store, and return the points that an earlier command has measured."""
        stored = self.store.load()
        if stored is None and self.store.picture.exists() and not overwrite:
            raise InputError(f"{self.store.picture} exists; {_REMEDY}")
        measured = {} if stored is None or overwrite else self._continued(stored)
        # Slurm jobs that an earlier command submitted for this series may still be running.
        awaited = [] if stored is None or overwrite else self._awaited(stored)
        with_logs = [self.store.trial(point) for point, run in measured.items() if run.message]
        kept = {trial.folder for trial in awaited + with_logs}
        for trial in self.store.trials():
            if trial.folder not in kept:
                trial.discard()
        self.store.picture.unlink(missing_ok=True)
        self.store.save(self.dataset(measured), lock)
        return measured

    def complete(self, measured: dict[Point, Measurement], lock: Lock) -> Iterator[Point]:
        """Measure the missing points into `measured`, and yield each once it is stored."""
        trials = {point: self.store.trial(point) for point in self.sizes if point not in measured}
        for point, trial in trials.items():
            trial.prepare(self.inputs[point])
        for point, measurement in self.launcher.measure(trials):
            self._check_files_unchanged(trials[point])
            measured[point] = measurement
            self.store.save(self.dataset(measured), lock)
            if measurement.status == "converged":
                trials[point].discard()
            yield point

    def _continued(self, stored: xr.Dataset) -> dict[Point, Measurement]:
        old, new = _comparable(stored.attrs), _comparable(self.attributes)
        if changed := sorted(key for key in old | new if old.get(key) != new.get(key)):
            changes = "; ".join(f"{key} was {old.get(key)}, is {new.get(key)}" for key in changed)
            raise InputError(f"{self.store.path} holds another series ({changes}); {_REMEDY}")
        measured = {point: run for point, run in measurements(stored).items() if run.final}
        if dropped := [point.name for point in measured if point not in self.sizes]:
            raise InputError(
                f"{self.store.path} holds points that this series lacks ({', '.join(dropped)}); "
                f"list them too, {_REMEDY}"
            )
        return measured

    def _awaited(self, stored: xr.Dataset) -> list[Trial]:
        pending = [point for point, run in measurements(stored).items() if run.status == "pending"]
        trials = [self.store.trial(point) for point in pending if point in self.sizes]
        return [trial for trial in trials if trial.job_id]

    def _check_files_unchanged(self, trial: Trial) -> None:
        with warnings.catch_warnings(action="ignore"):
            if _identity(resolve(self.settings)) != self.attributes["input"]:
                trial.discard()
                raise InputError("a file that the input names has changed during the series")


def _identity(setup: Setup) -> dict[str, str]:
    """The input's values that decide the answer or the run time, as texts by key."""
    tables = setup.settings.as_json()
    # Unset keys are left out, so that a release with a new key still matches stored series.
    scf = {f"scf.{key}": str(value) for key, value in tables["scf"].items() if value is not None}
    return {**physics(setup), **scf, "grid.chunks": str(tables["grid"]["chunks"])}


def _comparable(attributes: dict[str, Any]) -> dict[str, str]:
    given = {key: value for key, value in attributes["input"].items() if value != "None"}
    return {"kind": attributes["kind"], "launcher": attributes["launcher"], **given}
