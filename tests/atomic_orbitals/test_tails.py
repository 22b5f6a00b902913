"""The atoms at a surface, and their wide shells."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc100, fcc111, graphene, molecule, nanotube
from ase.calculators.fd import calculate_numerical_forces
from ase.cluster import Icosahedron
from ase.units import Hartree
from systems import rattled, water
from tables import EV_PER_ANGSTROM, MEV

import stdask
from stdask.bases import library
from stdask.bases.files import check_orthonormal
from stdask.bases.tails import with_tail
from stdask.input.basis import SIZES
from stdask.input.input_file import load_settings
from stdask.job.stored import StoredResult
from stdask.setup.moving import MovingSetup
from stdask.setup.physics import physics
from stdask.setup.resolve import resolve
from stdask.solvers.kohn_sham import method as kohn_sham

SLAB = fcc111("Al", (1, 1, 3), 4.05)


def tables(atoms, boundary="slab", kpoints=(3, 3, 1), **method):
    system = {"structure": atoms, "boundary": boundary, "spin": False}
    chosen = {"name": "kohn-sham", "basis": "dzp", "smearing": 0.01, "kpoints": kpoints}
    return {"system": system, "method": chosen | method}


def tailed(atoms, boundary):
    setup = resolve(load_settings(tables(atoms, boundary, (1, 1, 1), fragment="inf")))
    return setup.method.tailed_atoms.tolist()


def covered():
    atoms = fcc111("Pt", (2, 1, 4))
    add_adsorbate(atoms, molecule("CO"), 1.85, "ontop", mol_index=1)
    add_adsorbate(atoms, "O", 1.2, "fcc", offset=(1, 0))
    return atoms


def wet_graphene():
    sheet = graphene(size=(2, 2, 1))
    for height in (3.3, 6.3, -3.3):
        add_adsorbate(sheet, molecule("H2O"), height)
    return sheet


def zinc_in_water():
    atoms = molecule("H2O")
    return atoms + Atoms("Zn", [atoms.positions[0] + [0, 0, 2.1]])


@pytest.mark.parametrize(
    ("atoms", "boundary", "expected"),
    [
        (fcc111("Al", (1, 1, 5)), "slab", [0, 4]),
        (fcc100("Cs", (1, 1, 4), 7.6, vacuum=8, periodic=True), "periodic", [0, 3]),
        (covered(), "slab", [0, 1, 6, 7]),
        (wet_graphene(), "slab", range(8)),
        (nanotube(3, 3), "wire", range(12)),
        (Icosahedron("Cu", 3), "open", range(13, 55)),
        (bulk("Al", cubic=True).repeat(2)[1:], "periodic", []),
        (water(8), "open", []),
        (zinc_in_water(), "open", []),
    ],
)
def test_the_atoms_at_a_surface_have_tails_however_they_are_placed(atoms, boundary, expected):
    assert tailed(atoms, boundary) == list(expected)
    random = np.random.default_rng(1)
    order = random.permutation(len(atoms))
    moved = rattled(atoms, 0.03)[order]
    moved.rotate(70, (1, 2, 3), rotate_cell=True)
    moved.translate(random.uniform(-9, 9, 3))
    assert sorted(order[tailed(moved, boundary)]) == list(expected)


@pytest.mark.parametrize("size", SIZES)
def test_every_tail_is_orthogonal_to_its_basis(size):
    for symbol in ("B", "C", "Li", "Cs", "Pt"):
        check_orthonormal(with_tail(library.shipped(size)[symbol]))


@pytest.fixture(scope="module")
def result():
    return stdask.run(tables(SLAB))


def test_the_work_function_is_that_of_plane_waves(result):
    exact, short = (
        stdask.run(tables(SLAB, **m)) for m in ({"basis": "plane-waves"}, {"tails": False})
    )
    errors = [Hartree * (r.work_functions[0] - exact.work_functions[0]) for r in (result, short)]
    assert abs(errors[0]) < 0.06 and errors[1] < -0.2
    assert exact.energy < result.energy < short.energy
    assert result.element.values.tolist() == ["Al"]
    assert float(result.pdos.sum()) == pytest.approx(float(short.pdos.sum()), rel=0.05)
    assert stdask.check(result).energy == pytest.approx(exact.energy, abs=3 * 15 / MEV)


def test_a_result_restores_its_tails_and_one_without_them_has_none(result):
    assert result.attrs["tails"]["atoms"] == [0, 2]
    at_gamma = np.flatnonzero(~result.kpoints.values.any(axis=1)).item()
    bands = stdask.bands(result, [[0, 0, 0]])
    assert stdask.bands(result, path="GM").element.values.tolist() == ["Al"]
    expected = result.eigenvalues.values[0, at_gamma, :4]
    assert bands.eigenvalues.values[0, 0, :4] == pytest.approx(expected, abs=2e-5)

    old = result.copy()
    del old.attrs["tails"]
    assert not len(StoredResult.of(old).setup.method.tailed_atoms)


def test_only_a_run_with_tails_has_their_key():
    setups = [resolve(load_settings(tables(SLAB, tails=tails))) for tails in (True, False)]
    assert ["method.tails" in physics(setup) for setup in setups] == [True, False]


def test_symmetry_only_saves_kpoints(result, monkeypatch):
    monkeypatch.setattr(kohn_sham, "_MOST_SYMMETRIC_ATOMS", 0)
    plain = stdask.run(tables(SLAB))
    assert plain.sizes["kpoint"] > result.sizes["kpoint"]
    assert MEV * abs(plain.energy - result.energy) < 0.3
    assert EV_PER_ANGSTROM * np.abs(plain.forces - result.forces).max() < 2e-3


def test_the_forces_are_slopes():
    given = tables(rattled(SLAB), kpoints=(2, 2, 1))
    atoms = given["system"].pop("structure")
    atoms.calc = stdask.Calculator(**given)
    force = atoms.get_forces()[2, 2]
    slope = calculate_numerical_forces(atoms, 5e-3, [2], [2], force_consistent=True).item()
    assert force == pytest.approx(slope, abs=2e-3)


def test_the_same_atoms_keep_their_tails_as_they_move_and_the_cell_is_strained():
    moving = MovingSetup.of(resolve(load_settings(tables(SLAB))))
    swapped, cell = moving.structure.positions[[1, 0, 2]], moving.structure.cell
    for strain in (1.0, 1.04):
        scale = [strain, strain, 1]
        setup = moving.moved(swapped * scale, cell * scale).current
        assert setup.method.tailed_atoms.tolist() == [0, 2]
        assert setup.method.sampled(setup.fermions).ions.kinds.tolist() == [1, 0, 1]


def test_boxes_have_the_tails_of_the_whole_cell():
    atoms = rattled(fcc100("Al", (6, 1, 3), 4.05), 0.03)
    whole, cut = (
        stdask.run(tables(atoms, kpoints=(mesh, 4, 1), cutoff=5, smearing=0.02, fragment=edges))
        for mesh, edges in ((2, "inf"), (1, [11, "inf", "inf"]))
    )
    assert cut.fragments == [3, 1, 1] and cut.attrs["tails"] == whole.attrs["tails"]
    assert cut.work_functions == pytest.approx(whole.work_functions, abs=0.06 / Hartree)
    assert cut.pdos.sizes["element"] == 1
