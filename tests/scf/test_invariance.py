"""What must not change a self-consistent result."""

import numpy as np
import pytest
from ase.build import bulk, fcc111
from cases import aluminium, charge, distance, icosahedron, largest_change

import stdask

# A coarse grid for open boxes, whose many points are mostly vacuum.
COARSE = {"spacing": 0.6}


def solve(atoms, system=(), **tables):
    return stdask.run({"system": {"structure": atoms, **dict(system)}, **tables})


@pytest.mark.parametrize(
    "method", [{"name": "st5"}, {"name": "st7", "smearing": 0.03}], ids=lambda m: m["name"]
)
@pytest.mark.all_cores
def test_chunks_change_nothing(method):
    atoms, method = aluminium((3, 1, 1)), method | {"halo": 6}
    whole = solve(atoms, method=method, grid={"chunks": [54, 18, 18]})
    cut = solve(atoms, method=method, grid={"chunks": [19, 8, 15]})
    assert whole.density.shape == (54, 18, 18)
    assert largest_change(cut, whole) < 1e-4
    assert cut.energy == pytest.approx(whole.energy, abs=1e-5 * len(atoms))


def test_chunks_change_nothing_in_an_open_box():
    system, method = {"charge": 1, "vacuum": 7}, {"halo": 9}
    whole = solve(icosahedron(2), system, method=method, grid=COARSE)
    cut = solve(icosahedron(2), system, method=method, grid=COARSE | {"chunks": [11, 17, 31]})
    assert largest_change(cut, whole) < 1e-4
    assert charge(cut) == pytest.approx(38, rel=1e-5)


def test_chunks_change_nothing_in_a_slab_on_a_fine_grid():
    """Ripples from dropped waves would reach the vacuum, and there slow the loop."""
    slab = fcc111("Al", (1, 2, 20), a=4.05, vacuum=20, orthogonal=True, periodic=True)
    whole, cut = (solve(slab, grid={"spacing": 0.3, "chunks": [99, 99, n]}) for n in (999, 190))
    assert largest_change(cut, whole) < 2e-5
    assert cut.iterations == whole.iterations


def test_the_default_halo_is_near_an_infinite_one():
    atoms = aluminium(4, rattle=0.2)
    assert distance(solve(atoms), solve(atoms, method={"halo": "inf"})) < 1e-3


def test_the_choice_of_cell_keeps_the_energy():
    primitive, cubic = solve(bulk("Al", a=4.05)), solve(aluminium(rattle=0))
    mirrored = bulk("Al", a=4.05)
    mirrored.cell = mirrored.cell[::-1]
    assert primitive.energy == pytest.approx(cubic.energy / 4, abs=5e-4)
    assert solve(mirrored).energy == pytest.approx(primitive.energy, abs=1e-6)


@pytest.mark.parametrize("atoms", [aluminium(), bulk("Na", cubic=True)], ids=["Al", "Na"])
def test_a_shift_against_the_grid_keeps_the_energy(atoms):
    shifted = atoms.copy()
    shifted.translate([0.135, 0.07, 10.0])
    assert solve(shifted).energy == pytest.approx(solve(atoms).energy, abs=5e-4 * len(atoms))


@pytest.mark.parametrize(
    "atoms",
    [aluminium(rattle=0), bulk("Al", "sc", a=2.55), bulk("Na", cubic=True)],
    ids=["fcc Al", "simple cubic Al", "Na"],
)
def test_a_shift_by_half_a_step_keeps_the_energy(atoms):
    """The worst case: all atoms move from the grid's points to the middle between them."""
    on_points, shifted = solve(atoms), atoms.copy()
    shifted.translate((0.5 / np.array(on_points.density.shape) + [0, 0, 2]) @ atoms.cell)
    assert solve(shifted).energy == pytest.approx(on_points.energy, abs=5e-4 * len(atoms))


@pytest.mark.parametrize("ionization", [0, 1])
def test_more_vacuum_keeps_the_energy(ionization):
    near, far = (
        solve(icosahedron(2), {"vacuum": v, "charge": ionization}, grid=COARSE) for v in (7, 14)
    )
    assert far.energy == pytest.approx(near.energy, abs=5e-4 * 13)


def test_a_neutral_cluster_has_one_energy_in_an_open_and_a_periodic_box():
    boxed = icosahedron(2)
    boxed.center(vacuum=4.5)
    isolated = solve(boxed, {"boundary": "open"}, grid=COARSE)
    periodic = solve(boxed, {"boundary": "periodic"}, grid=COARSE)
    assert isolated.energy == pytest.approx(periodic.energy, abs=5e-4 * 13)
