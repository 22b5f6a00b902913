"""The k-points and the fragments that a structure gets when its input names none."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, bulk, diamond100, fcc100, fcc111, molecule
from command import in_process
from gallery_systems import CASES
from loading import resolved
from systems import aluminium, rattled, silicon, water

from stdask.cli import rows
from stdask.job.planning.plan import plan
from stdask.parallel.resources import Cores
from stdask.setup.physics import summary


def mesh(atoms, **system):
    return resolved(atoms, {"spin": False} | system, fragment="inf").method.mesh


@pytest.mark.parametrize("spin", [False, True])
def test_64_waters_need_gamma_alone(spin):
    assert (mesh(water(64), spin=spin), mesh(water(32), spin=spin)) == ((1, 1, 1), (2, 2, 2))


def test_256_waters_stay_whole_at_gamma(shared):
    method = resolved(ase.io.read(shared / "reference/water256.xyz")).method
    assert method.mesh == method.counts == (1, 1, 1)


@pytest.mark.parametrize("adsorbate", ["O", "Na", "CO", "CH3OH"])
@pytest.mark.parametrize(
    "slab",
    [
        fcc111("Al", (2, 2, 3), vacuum=5),
        fcc100("Cu", (1, 1, 4), vacuum=5),
        fcc100("Al", (4, 4, 10), vacuum=5),
        diamond100("Si", (1, 1, 8), vacuum=6),
    ],
    ids=lambda slab: slab.get_chemical_formula(),
)
def test_an_adsorbate_leaves_a_slab_its_mesh(slab, adsorbate):
    covered = slab.copy()
    add_adsorbate(covered, molecule(adsorbate), 2.3)
    assert mesh(covered) == mesh(slab)
    assert mesh(slab)[0] > mesh(slab)[2] == 1


@pytest.mark.parametrize(("name", "count"), [("SrTiO₃", 6), ("Si₂HF", 9), ("TiO₂", 3), ("MgO", 7)])
def test_compounds_whose_bands_reach_far_get_more_points(name, count):
    assert mesh(CASES[name].atoms)[0] == count


def test_cubes_of_silicon_take_an_even_mesh_or_gamma():
    assert [mesh(silicon(copies))[0] for copies in (1, 2, 3, 4)] == [4, 2, 2, 1]


@pytest.mark.parametrize(
    ("element", "cubic", "copies", "offsets"),
    [
        ("Si", True, 4, {(1, 1, 1)}),
        ("Ge", True, 4, {(1, 1, 0), (1, 0, 1), (0, 1, 1)}),
        ("Si", False, 7, {(1, 1, 0), (1, 0, 1), (0, 1, 1)}),
        ("C", True, 6, set()),
    ],
)
def test_a_large_semiconductor_adds_real_points_to_gamma(element, cubic, copies, offsets):
    """The offsets are the points R and M of a cubic lattice, and X of a face-centred one."""
    method = resolved(bulk(element, cubic=cubic).repeat(copies), fragment=np.inf).method
    assert method.mesh == (1, 1, 1) and set(method.offsets) == offsets


def test_a_slight_strain_changes_no_point_beside_gamma():
    atoms, offsets = bulk("SiSi", "wurtzite", 3.83, c=6.34).repeat((7, 7, 4)), set()
    for strain in (-0.005, 0, 0.005):
        strained = atoms.copy()
        strained.set_cell(atoms.cell @ np.diag([1 + strain, 1, 1]), scale_atoms=True)
        offsets.add(resolved(strained, fragment=np.inf).method.offsets)
    assert len(offsets) == 1 and len(offsets.pop()) == 3


def test_supercells_sample_alike():
    density = mesh(aluminium())[0]
    for copies in (2, 3, 4):
        assert abs(mesh(aluminium(copies))[0] - density / copies) <= 0.5
        assert mesh(aluminium((copies, 1, 1)))[1] == density


@pytest.mark.parametrize(
    "atoms", [aluminium(), silicon(), bulk("Mg"), fcc100("Al", (3, 3, 2), vacuum=6)]
)
def test_a_slight_strain_changes_no_mesh(atoms):
    for seed, size in enumerate([1e-7, 1e-5, 1e-3]):
        strained = atoms.copy()
        strain = np.random.default_rng(seed).uniform(-size, size, (3, 3))
        strained.set_cell(atoms.cell @ (np.eye(3) + strain), scale_atoms=True)
        assert mesh(rattled(strained, size)) == mesh(atoms)


@pytest.mark.parametrize(
    "atoms", [bulk("Al"), bulk("Si"), bulk("Na"), fcc111("Al", (1, 1, 3), vacuum=6)]
)
@pytest.mark.parametrize(
    "change", [[[1, 0, 0], [2, 1, 0], [0, 1, 1]], [[3, 1, 0], [2, 1, 0], [1, 0, 1]]]
)
def test_a_skewed_cell_has_the_points_of_the_reduced_one(atoms, change):
    skewed = Atoms(atoms.numbers, atoms.positions, cell=change @ atoms.cell.array, pbc=True)
    given, reduced = (dict(summary(resolved(crystal))) for crystal in (skewed, atoms))
    # A tilted vector across vacuum costs a mesh its symmetry.
    length = None if atoms.pbc.all() else len("23 x 23 x 1")
    assert given["k-points"][:length] == reduced["k-points"][:length]


def test_a_cell_stays_whole_if_that_is_faster_and_smaller():
    whole, cut = (
        resolved(rattled(silicon(5), 0.02), fragment=edges) for edges in ("auto", ["inf", 13, 13])
    )
    assert (whole.method.counts, cut.method.counts) == ((1, 1, 1), (1, 4, 4))
    whole, cut = (plan(setup, Cores(2, 2)) for setup in (whole, cut))
    assert whole.seconds < cut.seconds and whole.peak_memory < cut.peak_memory


def test_a_long_run_says_so_before_it_starts(slab, monkeypatch):
    slab.write_text(slab.read_text().replace("1e-6", "1e-2"))
    assert "\ntime " not in in_process("run", slab).stdout
    monkeypatch.setattr(rows, "_LONG_SECONDS", 0.1)
    set_up = in_process("run", slab, "--overwrite").stdout.partition("\niteration")[0]
    assert "seconds, if it takes" in set_up.splitlines()[-1]
