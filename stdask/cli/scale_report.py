"""The output of `stdask scale`: a line for each timed run, and a summary."""

import math

import xarray as xr

from stdask.cli.terminal import print_rows
from stdask.scaling.dataset import Store, SystemSize, abscissa, power_law, usable
from stdask.scaling.measurement import Measurement
from stdask.scaling.plot import draw
from stdask.scaling.request import Point, SeriesKind, spell_repeat
from stdask.words import in_bytes

_COLUMNS = "{:>9} {:>10} {:>14} {:>7} {:>7} {:>10} {:>9} {:>9}"
_IDEALS = {
    SeriesKind.SIZE: "1 is linear cost",
    SeriesKind.STRONG: "-1 is ideal",
    SeriesKind.WEAK: "0 is ideal",
}


def heading() -> None:
    names = ("repeat", "atoms", "grid points", "workers", "threads", "iterations", "seconds")
    print(_COLUMNS.format(*names, "memory"), flush=True)


def job(point: Point, job_id: str) -> None:
    print(f"job {job_id} has {point.name}", flush=True)


def row(point: Point, size: SystemSize, run: Measurement) -> None:
    figures = ["-"] * 3
    if run.final:
        figures = [f"{run.iterations:.0f}", f"{run.wall_time:.1f}", in_bytes(run.peak_memory)]
    system = spell_repeat(point.repeat), f"{size.atoms:,}", f"{size.grid_points:,}"
    line = _COLUMNS.format(*system, point.workers or "-", point.threads, *figures)
    remark = "" if run.status == "converged" else f"  {run.status} {run.message}".rstrip()
    print(line + remark, flush=True)


def summary(data: xr.Dataset, store: Store) -> None:
    """Draw the series, and print its fitted exponent and the paths of its files."""
    rows, law = [("series", str(store.path))], power_law(data, data["wall_time"])
    if not math.isnan(law.exponent):
        ideal = _IDEALS[SeriesKind(data.attrs["kind"])]
        rows.insert(0, ("exponent", f"{law} of wall time against {abscissa(data).name}; {ideal}"))
    if "," in (versions := data.attrs["stdask_version"]):
        rows.append(("versions", f"{versions}; their times may not be comparable"))
    if usable(data).any():
        draw(data).savefig(store.picture, dpi=110)
        rows.append(("picture", str(store.picture)))
    print()
    print_rows(rows)
