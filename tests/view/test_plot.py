"""What is drawn, beside a known function on an oblique grid; and that the command draws it."""

import os
import shutil

import numpy as np
import pytest
import zarr
from cases import grid_points
from command import in_process as stdask
from matplotlib.colors import rgb_to_hsv, to_rgb

from stdask.orbitals.dos import DensityOfStates
from stdask.view import profiles
from stdask.view.pictures import ANGSTROM
from stdask.view.spectra import LabelledSpectrum
from stdask.view.stored import StoredField


@pytest.fixture
def holding(results, tmp_path):
    """The oblique crystal, with a function of position in place of its density."""

    def store(function):
        path = shutil.copytree(results / "crystal.zarr", tmp_path / "known.zarr")
        group = zarr.open_group(path)
        group["density"][...] = function(grid_points(group.attrs["cell"], group["density"].shape))
        return StoredField.open(path, "density")

    return store


def test_a_slice_has_its_true_shape(holding):
    stored = holding(lambda r: r[..., 0] + 10 * r[..., 1] + 100 * r[..., 2])
    atom = stored.positions[1]
    plane = profiles.plane(stored, 2, atom, 0.01)
    expected = plane.x + 10 * plane.y + 100 * atom[2]
    assert plane.values[:-1, :-1] == pytest.approx(expected[:-1, :-1])
    assert plane.atoms[0] == pytest.approx([*atom[:2], 13])


def test_a_line_crosses_into_the_next_cell(holding, results):
    cell = StoredField.open(results / "crystal.zarr", "density").grid.cell
    q = 2 * np.pi * np.linalg.inv(cell)[:, 0]
    start, end = np.array([1.0, 2, 3]), np.array([20.0, -4, 9])
    curve = profiles.line(holding(lambda r: np.cos(r @ q)), start, end, 1.0)
    points = np.linspace(start, end, len(curve.values))
    assert curve.values == pytest.approx(np.cos(points @ q), abs=0.01)
    assert curve.distances[-1] == pytest.approx(np.linalg.norm(end - start))


def test_a_planar_average_is_against_the_true_height(holding):
    curve = profiles.planar_average(holding(lambda r: r[..., 2] ** 2), 2)
    assert curve.values == pytest.approx(curve.distances**2)


def test_a_radial_average_is_over_true_spheres(holding):
    center = np.array([8.0, 4.2, 3.5])
    curve = profiles.radial_average(holding(lambda r: np.linalg.norm(r - center, axis=-1)), center)
    assert curve.values == pytest.approx(curve.distances)
    assert curve.distances[-1] > 3


@pytest.mark.parametrize("name", ["crystal", "cluster", "trap"])
@pytest.mark.parametrize("kind", ["slice", "line", "planar", "radial", "convergence"])
def test_every_kind_is_drawn_with_its_units(results, tmp_path, name, kind):
    picture = tmp_path / "picture.svg"
    stdask("plot", results / f"{name}.zarr", "--kind", kind, "--angstrom", "-o", picture)
    assert ("/ eV" if kind == "convergence" else "density / Å⁻") in picture.read_text()


def test_a_difference(results):
    stored = StoredField.open(results / "crystal.zarr", "density", results / "other.zarr")
    average = profiles.planar_average(stored, 0).values
    assert abs(average.mean()) < 1e-6 * abs(average).max()
    printed = stdask("plot", "crystal.zarr", "--minus", "other.zarr", cwd=results).stdout
    assert (results / printed.split()[-1]).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--at", "0,0,0"], "outside the open box"),
        (["--at", "1,2"], "needs 3 numbers"),
        (["--kind", "radial", "--axis", "x"], "no meaning"),
        (["--variable", "densty"], "did you mean 'density'"),
        (["-o", "cluster.zarr"], "must end in .png"),
    ],
)
def test_bad_requests(results, arguments, message):
    assert message in stdask("plot", "cluster.zarr", *arguments, status=2, cwd=results).stderr


@pytest.mark.parametrize("kind", ["slice", "convergence", "momentum"])
def test_any_name_of_a_file_can_be_a_title(results, tmp_path, kind):
    path = shutil.copytree(results / "trap.zarr", tmp_path / os.fsdecode(b"$\\a_^$ caf\xe9.zarr"))
    stdask("plot", path, "--kind", kind, "-o", tmp_path / "a.svg")
    assert "a_^" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize("elements", [["C", "Si"], ["H", "C", "N", "O", "Al", "Ti"]])
def test_each_curve_of_a_density_of_states_has_a_bright_colour_of_its_own(elements):
    dos = DensityOfStates(np.zeros(1), np.ones((1, 1)), np.ones((1, len(elements), 4, 1)))
    curves = LabelledSpectrum(dos, 0, elements, ANGSTROM, "").curves(np.ones(1, bool))
    colours = rgb_to_hsv([to_rgb(style["color"]) for *_, style in curves])
    assert len(set(colours[:, 0])) == len(colours) and colours[:, 1:].min() > 0.4
