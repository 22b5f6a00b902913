from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from cases import aluminium
from command import in_process, started

from stdask.errors import InputError
from stdask.scaling.fit import fit_power_law
from stdask.scaling.points import choose_points
from stdask.scaling.request import SeriesKind, SeriesRequest
from stdask.system.grid import Grid

GRID = Grid(8 * np.eye(3), (16,) * 3, (True,) * 3, np.zeros(3))
FLAGS = ("--repeat", "1,2x1x1,2x2x3", "--threads", 1)


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    """A size series that is killed after its first point, and then continued."""
    source = tmp_path_factory.mktemp("series") / "al.toml"
    aluminium().write(source.with_suffix(".xyz"))
    source.write_text('[system]\nstructure = "al.xyz"\n')
    store = source.with_name("al-size.zarr")
    with started("scale", source, *FLAGS) as command:
        next(line for line in command.stdout if "1x1x1" in line)
        command.kill()
    killed = xr.open_zarr(store).load()
    printed = in_process("scale", source, *FLAGS).stdout
    data = xr.open_zarr(store).load()
    return SimpleNamespace(source=source, killed=killed, printed=printed, data=data)


def test_the_fit_of_a_power_law():
    """Residuals of (1, −2, 1)/10 at ln x = 0, 1, 2 leave the line as it is."""
    x = np.exp([0.0, 1, 2])
    y = 3 * x**1.2 * np.exp([0.1, -0.2, 0.1])
    law = fit_power_law(x, y)
    assert (law.prefactor, law.exponent, law.error) == pytest.approx((3, 1.2, (0.06 / 2) ** 0.5))
    assert str(fit_power_law(x[:2], y[:2])) == "0.900"


def test_a_weak_series_keeps_the_copies_per_core():
    points = choose_points(
        SeriesRequest(SeriesKind.WEAK, repeats=((2, 2, 2),), workers=(1, 2, 6)), GRID, 8
    )
    assert [(point.cores, point.copies) for point in points] == [(1, 8), (2, 16), (6, 48)]
    with pytest.raises(InputError, match="same copies per core"):
        choose_points(SeriesRequest(SeriesKind.WEAK, ((1, 1, 1), (2, 2, 2)), (1, 2)), GRID, 8)


def test_an_interrupted_series_continues(series):
    assert series.killed.status.values.tolist() == ["converged", "pending", "pending"]
    assert series.data.wall_time[0] == series.killed.wall_time[0]


def test_the_points_repeat_one_crystal(series):
    assert series.data.atoms.values.tolist() == [4, 8, 48]
    assert np.ptp((series.data.energy / series.data.atoms).values) < 1e-4


def test_time_and_memory_are_stored_printed_and_drawn(series):
    data = series.data
    assert data.phase_time.sum("phase").values == pytest.approx(data.wall_time.values)
    assert (data.phase_time >= 0).all() and (data.peak_memory > 0).all()
    assert f"{float(data.exponent):.3f} ± {float(data.exponent_error):.3f}" in series.printed
    assert series.source.with_name("al-size.png").read_bytes().startswith(b"\x89PNG")


def test_a_changed_input_does_not_continue_a_series(series):
    series.source.write_text(series.source.read_text() + "[method]\nsmearing = 0.01\n")
    assert "method.smearing was 0" in in_process("scale", series.source, *FLAGS, status=2).stderr


def test_a_strong_series_under_mpi(slab):
    slab.write_text(slab.read_text().replace("1e-6", "1e-2"))
    in_process("scale", slab, "--mpi", "--workers", "1,2")
    data = xr.open_zarr(slab.with_name("slab-strong.zarr")).load()
    assert data.bytes_moved[1] > 10 * data.bytes_moved[0]
    assert float(data.speedup[1]) == pytest.approx(float(data.wall_time[0] / data.wall_time[1]))
