"""A series as an xarray dataset, and its store. A kill leaves the last complete dataset."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from zarr.storage import LocalStore

import stdask
from stdask.errors import InputError
from stdask.scaling.fit import PowerLaw, fit_power_law
from stdask.scaling.measurement import PHASES, Measurement
from stdask.scaling.request import Point, SeriesKind
from stdask.scaling.trial import Trial
from stdask.setup.setup import Setup
from stdask.storage.lock import Lock
from stdask.storage.output import Output

FORMAT = "stdask-scaling"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class SystemSize:
    """How large the system of one run in a series is."""

    atoms: int
    grid_points: int
    spacing: float

    @classmethod
    def of(cls, setup: Setup) -> "SystemSize":
        return cls(setup.atom_count, setup.grid.size, float(setup.grid.spacing.max()))


@dataclass(frozen=True)
class Store:
    """The Zarr dataset of a series, its picture, and the folders of its unfinished runs."""

    path: Path

    @property
    def picture(self) -> Path:
        return self.path.with_name(self.path.name.removesuffix(".zarr") + ".png")

    @property
    def output(self) -> Output:
        return Output(self.path)

    def trial(self, point: Point) -> Trial:
        return Trial(self.output.work / f"point-{point.name}")

    def trials(self) -> list[Trial]:
        return [Trial(folder) for folder in self.output.work.glob("point-*")]

    def load(self) -> xr.Dataset | None:
        if not self.output.exists():
            return None
        try:
            data = xr.open_zarr(
                LocalStore(self.path, read_only=True), chunks=None, consolidated=True
            )
        except (OSError, ValueError, KeyError):
            data = xr.Dataset()
        if data.attrs.get("format") != FORMAT:
            raise InputError(f"{self.path} exists, and is not a series; choose another output")
        if (version := data.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{self.path}: has format {version}, which needs a newer stdask")
        return data.load()

    def save(self, data: xr.Dataset, lock: Lock) -> None:
        with self.output.publishing(lock) as draft:
            # Zarr 3 specifies neither NumPy's strings nor consolidated metadata, and warns of both.
            data.to_zarr(LocalStore(draft), zarr_format=2)


def as_dataset(
    sizes: Mapping[Point, SystemSize],
    measured: Mapping[Point, Measurement],
    attributes: dict[str, Any],
) -> xr.Dataset:
    """The dataset of a series, with a row for each point of `sizes`, measured yet or not."""
    data = xr.Dataset(
        coords={"phase": list(PHASES)},
        attrs={"format": FORMAT, "format_version": FORMAT_VERSION, **attributes},
    )
    versions = dict.fromkeys(run.version for run in measured.values() if run.version)
    data.attrs["stdask_version"] = ", ".join(versions) or stdask.__version__
    data["repeat"] = ("point", "axis"), [point.repeat for point in sizes]
    for name in ("workers", "threads", "cores"):
        data[name] = "point", [getattr(point, name) for point in sizes]
    for field in fields(SystemSize):
        data[field.name] = "point", [getattr(size, field.name) for size in sizes.values()]
    data["spacing"].attrs["units"] = "bohr"
    for field in fields(Measurement):
        column = [getattr(measured.get(point, Measurement()), field.name) for point in sizes]
        values = np.array(column, dtype=str if field.type is str else float)
        data[field.name] = ("point", "phase")[: values.ndim], values, dict(field.metadata)
    law = power_law(data, data["wall_time"])
    data["exponent"], data["exponent_error"] = law.exponent, law.error
    data["speedup"], data["efficiency"] = _gains(data)
    return data


def measurements(data: xr.Dataset) -> dict[Point, Measurement]:
    """Each point's measurement, read back from a dataset that `as_dataset` made."""
    result = {}
    for index in range(data.sizes["point"]):
        row = {name: value.values.tolist() for name, value in data.isel(point=index).items()}
        point = Point(tuple(row["repeat"]), row["workers"], row["threads"])
        row["phase_time"] = tuple(row["phase_time"])
        # stdask 0.1.0 stored one version for the whole series.
        row.setdefault("version", data.attrs["stdask_version"])
        values = {field.name: row[field.name] for field in fields(Measurement)}
        result[point] = Measurement(**values)
    return result


def abscissa(data: xr.Dataset) -> xr.DataArray:
    """The quantity that the series varies: the atoms, or else the cores."""
    return data["atoms" if data.attrs["kind"] == SeriesKind.SIZE else "cores"]


def usable(data: xr.Dataset) -> xr.DataArray:
    """A mask of the points that converged, since only their times can be compared."""
    return data["status"] == "converged"


def power_law(data: xr.Dataset, values: xr.DataArray) -> PowerLaw:
    good = usable(data) & (values > 0)
    return fit_power_law(abscissa(data)[good].values, values[good].values)


def _gains(data: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """Speed-up and parallel efficiency, relative to the first converged point."""
    rate = (data["repeat"].prod("axis") / data["wall_time"]).where(usable(data)).drop_attrs()
    first = int(np.argmax(usable(data).values))
    speedup = rate / rate[first]
    return speedup, speedup * data["cores"][first] / data["cores"]
