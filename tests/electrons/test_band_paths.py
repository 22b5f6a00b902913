"""The special points of rounded, turned and permuted cells, and paths that are refused."""

import numpy as np
import pytest
import xarray as xr
from ase import Atoms, lattice
from ase.build import bulk
from command import in_process
from scipy.stats import ortho_group

import stdask
from stdask.errors import InputError
from stdask.solvers.kohn_sham.plane_waves.solver import PlaneWaveSolver
from stdask.system.bravais import Lattice

LATTICES = [
    *(lattice.CUB(3.357), lattice.FCC(5.431), lattice.BCC(2.866), lattice.HEX(3.209, 5.211)),
    *(lattice.TET(3.992, 4.036), lattice.BCT(5.831, 3.182), lattice.BCT(3.785, 9.514)),
    *(lattice.RHL(4.746, 57.23), lattice.RHL(3.571, 101.3), lattice.ORC(3.113, 4.257, 5.391)),
    *(lattice.ORCF(3.113, 5.257, 7.391), lattice.ORCI(3.113, 4.257, 5.391)),
    *(lattice.ORCC(3.113, 4.657, 5.391), lattice.MCL(3.113, 4.257, 5.391, 76.4)),
    *(lattice.HEX2D(2.464), lattice.SQR(2.553), lattice.RECT(3.314, 4.376)),
    *(lattice.CRECT(3.314, 76.3), lattice.OBL(3.314, 4.376, 76.3), lattice.LINE(2.553)),
]
ROUNDED = np.array([[3.84, 0, 0], [1.92, 3.33, 0], [1.92, 1.11, 3.14]])
SILICON = {"name": "kohn-sham", "cutoff": 5, "kpoints": [2, 2, 2], "smearing": 0.01}


def lengths(points, vectors):
    """Those of the points, and of all lines between them."""
    places = np.array([points[name] for name in sorted(points)]) @ np.linalg.pinv(vectors).T
    return np.linalg.norm(places[:, None] - places, axis=2)


@pytest.mark.parametrize("ideal", LATTICES, ids=lambda ideal: ideal.variant)
def test_a_rounded_cell_in_any_frame_has_the_points_of_its_lattice(ideal):
    rng, count = np.random.default_rng(1), ideal.ndim
    expected = lengths(ideal.get_special_points(), ideal.tocell()[:])
    for _ in range(6):
        cell = ideal.tocell()[:].copy()
        cell[count:] = np.array([[0.7, 12, 0], [1, -2, 15]])[count - 1 :]
        if count > 1:
            cell[0] += rng.integers(-1, 2) * cell[1]
        order = rng.permutation(3)
        cell = (cell[order] @ ortho_group.rvs(3, random_state=rng)).round(2)
        found = Lattice.of(cell, order < count)
        assert (found.name, found.standard_path) == (ideal.longname, ideal.special_path)
        assert not np.array([*found.special_points.values()])[:, order >= count].any()
        periodic = cell * (order < count)[:, None]
        distances, wanted = lengths(found.special_points, periodic), expected
        if ideal.name == "RECT":  # Its letters follow the order of the vectors.
            distances, wanted = np.sort(distances.ravel()), np.sort(expected.ravel())
        assert distances == pytest.approx(wanted, abs=3e-3)


@pytest.fixture(scope="module")
def rounded(tmp_path_factory):
    path = tmp_path_factory.mktemp("rounded") / "si.zarr"
    atoms = Atoms("Si2", scaled_positions=[[0] * 3, [0.25] * 3], cell=ROUNDED, pbc=True)
    stdask.run({"system": {"structure": atoms}, "method": SILICON}, path)
    return path


def test_l_and_x_of_rounded_silicon_have_their_degeneracies(rounded):
    reply = in_process("bands", rounded, "--path", "LX", "--points", 2, "--bands", 4)
    assert "face-centred cubic" in reply.stdout
    bands = xr.load_dataset(rounded.with_name("si-bands.zarr"), engine="zarr")
    at_l, at_x = np.diff(bands.eigenvalues.values[0, [0, -1]]) > 2e-3
    assert (at_l.tolist(), at_x.tolist()) == ([True, True, False], [False, True, False])
    assert bands.lattice == "face-centred cubic"


def test_a_path_of_another_cell_is_refused(rounded):
    for other in (bulk("Si", cubic=True), bulk("Si").repeat(2), bulk("Si", a=5.6)):
        with pytest.raises(InputError, match="belongs to another cell"):
            stdask.bands(rounded, other.cell.bandpath("GX", npoints=2))
    turned_and_exact = bulk("Si").cell.bandpath("GX", npoints=2)
    assert stdask.bands(rounded, turned_and_exact, bands=1).eigenvalues.shape == (1, 2, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["bands", "--path", "GX" * 50_000], "at most 100 special points"),
        (["orbitals", "lumo+10000"], "only to lumo+500"),
        (["orbitals", "lumo+400"], "empty levels"),
    ],
    ids=["path", "far", "beyond the basis"],
)
def test_endless_work_is_refused_before_it_starts(rounded, monkeypatch, arguments, message):
    monkeypatch.delattr(PlaneWaveSolver, "eigenproblems")
    assert message in in_process(arguments[0], rounded, *arguments[1:], status=2).stderr
