"""Every constraint of ASE is kept. The minima are those that SciPy finds for a classical metal."""

import shutil
import warnings

import ase.io
import numpy as np
import pytest
import xarray as xr
from ase import Atoms
from ase import constraints as kinds
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.optimize import BFGS
from ase.stress import voigt_6_to_full_3x3_stress
from ase.units import Bohr, Hartree
from command import in_process
from scipy.optimize import minimize

from stdask.errors import InputError
from stdask.input.input_file import load_settings
from stdask.job.stepping.optimiser import Optimiser
from stdask.setup.resolve import resolve
from stdask.storage.steps import Step

INPUT = """\
[system]
structure = "s.traj"
[method]
name = "wang-teter"
[relax]
max_force = 0.002
"""


def alloy():
    """Two of its atoms lie outside the cell, where a calculation would not leave them."""
    atoms = bulk("Al", a=4.0, cubic=True)
    atoms.symbols[3] = "Cu"
    atoms.positions += [[-0.1, 0, 0.05], [0.2, 0.1, 0.15], [0.1, -0.2, -0.1], [0, 0.05, 0.1]]
    return atoms


def optimiser_of(atoms, relax=(), **system):
    nuclei = dict.fromkeys(atoms.symbols, 0.4)
    tables = {
        "system": {"structure": atoms, "gaussian_nuclei": nuclei, **system},
        "method": {"name": "lkt"},
        "relax": {"max_force": "1 meV/angstrom", **dict(relax)},
    }
    with warnings.catch_warnings(action="ignore"):  # The set-up only carries the atoms here.
        return Optimiser.of(resolve(load_settings(tables)))


def relaxed(start, relax=(), **system):
    """By stdask's optimiser on EMT's forces, with the atoms moved on from the given positions."""
    optimiser, steps = optimiser_of(start, relax, **system), []
    atoms = ase.Atoms(optimiser.start.numbers, pbc=True, calculator=EMT())
    while place := optimiser.following():
        assert len(steps) < 150
        atoms.cell, atoms.positions = place.cell * Bohr, place.positions * Bohr
        forces = atoms.get_forces() * Bohr / Hartree
        stress = atoms.get_stress(voigt=False) * Bohr**3 / Hartree
        sizes = optimiser.max_force(place, forces), optimiser.max_stress(place, forces, stress)
        steps += [Step(*vars(place).values(), 0, 0, forces, stress, *sizes, 1, 0)]
        optimiser = optimiser.after(steps[-1])
    given = start.copy()
    del given.constraints
    given = given.repeat(system.get("repeat", 1))
    wrapping = given.cell.scaled_positions(given.positions - steps[0].positions * Bohr)
    atoms.positions += wrapping @ atoms.cell
    return atoms


def least_energy(start, measure, cell=False):
    """Among all geometries that have the start's `measure`."""
    atoms = ase.Atoms(start.numbers, pbc=True, calculator=EMT())

    def placed(values):
        deformation = np.eye(3) + cell * voigt_6_to_full_3x3_stress(values[-6:]) / 10
        atoms.cell = start.cell @ deformation
        atoms.positions = (start.positions + values[:-6].reshape(-1, 3)) @ deformation
        return atoms

    zeros = np.zeros(3 * len(start) + 6)
    kept = {"type": "eq", "fun": lambda values: np.hstack(measure(placed(values))) - wanted}
    wanted = np.hstack(measure(placed(zeros)))
    found = minimize(
        lambda values: placed(values).get_potential_energy(), zeros, constraints=kept, tol=1e-7
    )
    return found.fun


def bond(atoms, first, second):
    return atoms.get_distance(first, second, mic=True)


RIGID = {
    "plane and bond": (
        [kinds.FixAtoms([0]), kinds.FixedPlane(1, [1, 0, 0]), kinds.FixBondLength(2, 3)],
        lambda atoms: [
            atoms.get_scaled_positions(False)[[0, 0, 0, 1], [0, 1, 2, 0]],
            bond(atoms, 2, 3),
        ],
    ),
    "bonds to a fixed atom": (
        [kinds.FixAtoms([0]), kinds.FixBondLengths([(0, 3), (3, 1)])],
        lambda atoms: [atoms.get_scaled_positions(False)[0], bond(atoms, 0, 3), bond(atoms, 3, 1)],
    ),
    "angle": (
        [kinds.FixInternals(angles_deg=[[None, [0, 1, 2]]])],
        lambda atoms: [np.radians(atoms.get_angle(0, 1, 2))],
    ),
}


@pytest.mark.parametrize(
    ("name", "cell"),
    [*((name, False) for name in RIGID), ("bonds to a fixed atom", True), ("angle", True)],
)
def test_it_ends_at_the_constrained_minimum(name, cell):
    start, (constraints, measure) = alloy(), RIGID[name]
    start.constraints = constraints
    found = relaxed(start, {"cell": cell})
    assert np.hstack(measure(found)) == pytest.approx(np.hstack(measure(start)), abs=1e-6)
    expected = least_energy(start, measure, cell)
    assert found.get_potential_energy() == pytest.approx(expected, abs=2e-5)


def along_x_only(atoms):
    jacobian = np.zeros((12, 1))
    jacobian[3] = 1
    fractions = atoms.get_scaled_positions(wrap=False).ravel()
    return kinds.FixScaledParametricRelations(range(4), jacobian, fractions, ["x"])


def linear_triple(atoms):
    del atoms[1:]
    atoms += bulk("Al", a=4.0, cubic=True).repeat((2, 2, 1))[1:]
    atoms.cell = [8, 8, 4]
    atoms.positions[[3, 12, 15]] = np.linspace([2.1, 2.1, 0.1], [5.9, 5.8, -0.1], 3)
    return kinds.FixLinearTriatomic([(3, 12, 15)])


@pytest.mark.parametrize(
    "constraint",
    [
        lambda atoms: kinds.FixedLine([1, 2], [1, 1, 0]),
        lambda atoms: kinds.FixedMode(np.arange(12).reshape(4, 3) % 5),
        lambda atoms: kinds.FixCom(),
        lambda atoms: kinds.Hookean(0, 2, k=3, rt=2),
        lambda atoms: kinds.Hookean(2, (0, -1, 0, 0.3), k=3),
        lambda atoms: kinds.ExternalForce(0, 2, 0.3),
        lambda atoms: kinds.FixInternals(bonds=[[2.6, [0, 2]]]),
        lambda atoms: kinds.FixSubsetCom([0, 3]),
        lambda atoms: kinds.FixSymmetry(atoms),
        along_x_only,
        linear_triple,
    ],
)
def test_it_ends_where_ase_does(constraint):
    start = alloy()
    start.constraints = constraint(start)
    found, expected = relaxed(start), start.copy()
    expected.calc = EMT()
    BFGS(expected, logfile=None).run(1e-3)
    is_bond = isinstance(start.constraints[0], kinds.FixInternals)
    energy = expected.get_potential_energy(apply_constraint=False)
    if is_bond:  # ASE leaves a torque, and so stays a little above the minimum.
        assert found.get_distance(0, 2) == pytest.approx(2.6, abs=1e-6)
        assert found.get_potential_energy() < energy + 1e-5
    else:
        assert found.get_potential_energy() == pytest.approx(energy, abs=5e-4)


@pytest.mark.parametrize(
    "constraint",
    [
        kinds.FixBondLength(2, 1),
        kinds.FixInternals(bonds=[[None, [2, 1]]], mic=True),
        kinds.Hookean(2, 1, k=3, rt=2),
        kinds.ExternalForce(2, 1, 0.3),
    ],
)
def test_copies_relax_as_their_unit_does_with_a_bond_across_its_faces(constraint):
    start = alloy()
    start.constraints = [kinds.FixedPlane(0, [1, 1, 0]), constraint]
    unit, copies = relaxed(start), relaxed(start, repeat=[2, 3, 1])
    assert copies.positions == pytest.approx(unit.repeat([2, 3, 1]).positions, abs=2e-3)


@pytest.mark.parametrize(
    ("constraints", "system", "message"),
    [
        ([kinds.FixedMode(np.ones((4, 3)))], {"repeat": [2, 1, 1]}, "FixedMode cannot be repeated"),
        ([kinds.MirrorForce(0, 1)], {}, "MirrorForce looks for a saddle point"),
        (
            [kinds.FixAtoms([0, 1]), kinds.FixInternals(bonds=[[2.0, [0, 1]]])],
            {},
            "cannot keep to the structure's FixInternals",
        ),
    ],
)
def test_what_cannot_be_kept_is_refused_by_name(constraints, system, message):
    atoms = alloy()
    atoms.constraints = constraints
    with pytest.raises(InputError, match=message):
        optimiser_of(atoms, **system)


def test_an_ion_in_a_field_must_be_held():
    ion = Atoms("OH", [[0, 0, 0], [0, 0, 0.98]])
    system = {"charge": -1, "electric_field": [0, 0, 0.01]}
    for constraints in ([], [kinds.FixBondLength(0, 1)], [kinds.FixedPlane(0, [1, 0, 1])]):
        ion.constraints = constraints
        with pytest.raises(InputError, match="ion of charge -1 along for ever"):
            optimiser_of(ion, **system)
    assert optimiser_of(ion, {"fixed": [1]}, **system).fixed.sum() == 3
    ion.constraints = [kinds.FixedPlane(0, [0, 0, 1])]
    assert optimiser_of(ion, **system).constraints.others
    assert not optimiser_of(
        Atoms("OH", ion.positions), electric_field=[0, 0, 0.01]
    ).constraints.others


def test_constraints_last_through_resume_and_export(tmp_path):
    start, (constraints, measure) = alloy(), RIGID["plane and bond"]
    start.symbols[3], start.constraints = "Al", constraints
    start.write(tmp_path / "s.traj")
    (source := tmp_path / "input.toml").write_text(INPUT + "max_steps = 1")
    assert "keeping to FixedPlane, FixBondLengths" in in_process("relax", source, status=3).stdout
    source.write_text(INPUT)
    other = start.copy()
    for other.constraints in (constraints[:1], [*constraints[:2], kinds.FixBondLength(1, 3)]):
        other.write(tmp_path / "s.traj")
        assert "relax.constraints was" in in_process("relax", source, "--resume", status=2).stderr
    start.write(tmp_path / "s.traj")
    in_process("relax", source, "--resume")

    in_process("export", tmp_path / "input.zarr", tmp_path / "steps.traj")
    frames = ase.io.read(tmp_path / "steps.traj", ":")
    assert frames[0].positions == pytest.approx(start.positions)
    assert np.abs(frames[-1].positions - start.positions).max() > 0.05
    assert np.hstack(measure(frames[-1])) == pytest.approx(np.hstack(measure(start)), abs=1e-8)
    assert [each.todict() for each in frames[-1].constraints] == [c.todict() for c in constraints]
    reply = in_process("export", tmp_path / "input.zarr", tmp_path / "CONTCAR")
    assert "cannot hold FixedPlane, FixBondLengths" in reply.stderr


def test_a_relaxation_that_began_without_its_constraints_goes_on_without(reference, tmp_path):
    shutil.unpack_archive(reference / "format-1-constraints.zip", tmp_path)
    source = tmp_path / "input.toml"
    reply = in_process("relax", source, "--resume", status=3)
    assert "was begun without FixedPlane, FixBondLengths" in reply.stderr
    source.write_text(source.read_text().replace("max_steps = 1", ""))
    in_process("relax", source, "--resume")
    result = xr.load_dataset(tmp_path / "input.zarr", engine="zarr")
    # stdask 0.1.0 ends here when it is not interrupted.
    assert result.positions.values[1, 0] * Bohr == pytest.approx(0.076, abs=2e-3)
