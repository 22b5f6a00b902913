"""The three ensembles on Morse bonds, against statistical mechanics and ASE's own runs."""

from dataclasses import fields, replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.constraints import FixAtoms, FixBondLengths, FixCom, FixedPlane, FixInternals, Hookean
from ase.md.nose_hoover_chain import IsotropicMTKNPT
from ase.md.verlet import VelocityVerlet
from ase.parallel import world
from ase.units import Bohr, GPa, Hartree, fs
from classical import KELVIN, integrator_of, morse, trajectory
from scipy.optimize import minimize_scalar

from stdask.job.dynamics.watch import drift_doubts
from stdask.storage.steps import Step
from stdask.system.structure import FEMTOSECOND

GIGAPASCAL = GPa * Bohr**3 / Hartree
CRYSTAL = bulk("Al", a=2.86 * 2**0.5) * 2
TETRAHEDRON = Atoms("AlSiMgCa", np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]]) * 2.0223)


def run(atoms, **keys):
    integrator = integrator_of(atoms, **keys)
    return integrator, list(trajectory(integrator, morse(integrator)))


def column(steps, name):
    return np.array([getattr(step, name) for step in steps])


def constrained(atoms, *constraints):
    return Atoms(atoms, constraint=list(constraints))


@pytest.mark.parametrize(
    ("atoms", "degrees", "count", "scatter"),
    [(CRYSTAL, 21, 5000, 0.012), (TETRAHEDRON[:3], 3, 2500, 0.038)],
    ids=["crystal", "molecule"],
)
def test_nvt_is_canonical(atoms, degrees, count, scatter):
    """`scatter` is that of the mean over ten seeds. The variance scatters 2.4 times as much."""
    keys = {"temperature": "100 K", "timestep": "10 fs", "thermostat_time": "30 fs"}
    integrator, steps = run(atoms, steps=count, **keys)
    steps, temperature = steps[100:], 100 * KELVIN
    kinetic = (integrator.masses[:, None] * column(steps, "velocities") ** 2).sum(axis=(1, 2)) / 2
    assert column(steps, "temperature") == pytest.approx(2 * kinetic / degrees)
    assert kinetic.mean() == pytest.approx(degrees * temperature / 2, rel=3 * scatter)
    assert kinetic.var() == pytest.approx(degrees * temperature**2 / 2, rel=3 * 2.4 * scatter)
    # Harmonic bonds hold as much, if the count is right. These, at so long a step, hold 4% more.
    bonds = column(steps, "energy").mean()
    assert bonds == pytest.approx(degrees * temperature / 2, rel=0.04 + 3 * scatter)


def test_npt_reaches_the_set_pressure_and_its_volume():
    keys = {"ensemble": "npt", "temperature": "100 K", "pressure": "5 GPa", "timestep": "5 fs"}
    integrator, steps = run(CRYSTAL, steps=2000, barostat_time="1 ps", **keys)
    assert np.ptp(column(steps, "conserved_energy")) < 0.03 * np.ptp(column(steps, "energy"))
    steps, start, potential = steps[700:], integrator.freedom.start, morse(integrator)
    volumes = np.linalg.det(column(steps, "cell"))
    virial = -np.trace(column(steps, "stress"), axis1=1, axis2=2) / 3
    pressures = virial + 7 * column(steps, "temperature") / volumes
    assert pressures.mean() == pytest.approx(5 * GIGAPASCAL, rel=0.01)
    assert column(steps, "temperature").mean() == pytest.approx(100 * KELVIN, rel=0.1)

    def enthalpy(scale):
        energy = potential(scale * start.positions, scale * start.cell)[0]
        return energy + 5 * GIGAPASCAL * np.linalg.det(scale * start.cell)

    scale = minimize_scalar(enthalpy, bounds=(0.9, 1)).x
    assert volumes.mean() == pytest.approx(np.linalg.det(scale * start.cell), rel=0.005)


class InAseUnits(Calculator):
    """A potential of these tests as a calculator of ASE."""

    implemented_properties = ("forces", "stress")

    def __init__(self, potential):
        super().__init__()
        self.potential = potential

    def calculate(self, atoms, properties, changes):
        super().calculate(atoms, properties, changes)
        _, forces, stress = self.potential(atoms.positions / Bohr, atoms.cell[:] / Bohr)
        self.results = {"forces": forces * Hartree / Bohr, "stress": stress * Hartree / Bohr**3}


@pytest.mark.parametrize("ensemble", ["nve", "npt"])
def test_the_trajectory_is_that_of_an_unbroken_run_of_ase(ensemble):
    keys = {"timestep": "2 fs", "thermostat_time": "40 fs", "barostat_time": "0.2 ps"}
    integrator, steps = run(CRYSTAL, steps=30, ensemble=ensemble, pressure="2 GPa", **keys)
    atoms = Atoms(CRYSTAL, velocities=steps[0].velocities * Bohr * FEMTOSECOND / fs)
    atoms.positions, atoms.calc = steps[0].positions * Bohr, InAseUnits(morse(integrator))
    atoms.get_number_of_degrees_of_freedom = lambda: 21
    atoms.get_global_number_of_atoms = lambda: 7
    if ensemble == "nve":
        VelocityVerlet(atoms, 2 * fs).run(30)
    else:
        IsotropicMTKNPT(atoms, 2 * fs, 300, 2 * GPa, 40 * fs, 200 * fs).run(30)
    assert (steps[-1].number, steps[-1].time) == (30, pytest.approx(60 * FEMTOSECOND))
    assert steps[-1].positions * Bohr == pytest.approx(atoms.positions, abs=1e-7)
    assert steps[-1].cell * Bohr == pytest.approx(atoms.cell[:], abs=1e-7)


@pytest.mark.parametrize(
    ("ensemble", "atoms"),
    [
        *((ensemble, CRYSTAL) for ensemble in ("nve", "nvt", "npt")),
        ("nvt", constrained(TETRAHEDRON, FixBondLengths([(0, 1)]))),
    ],
)
def test_a_resume_from_the_last_step_alone_continues_bit_for_bit(ensemble, atoms):
    _, whole = run(atoms, ensemble=ensemble, steps=12, seed=3)
    fresh = integrator_of(atoms, ensemble=ensemble, steps=12, seed=3)
    *_, last = trajectory(fresh.after(whole[5]), morse(fresh))
    for name, value in vars(whole[-1]).items():
        assert np.array_equal(getattr(last, name), value), name
    _, other = run(atoms, ensemble=ensemble, steps=1, seed=4)
    assert not np.allclose(other[0].velocities, whole[0].velocities)


@pytest.mark.parametrize("ensemble", ["nve", "nvt"])
def test_a_molecule_neither_drifts_nor_turns_under_a_false_force_and_torque(ensemble):
    integrator = integrator_of(TETRAHEDRON, ensemble=ensemble, steps=100)
    bonds, pulls = morse(integrator), np.random.default_rng(0).normal(size=(4, 3)) * 1e-3

    def on_a_grid(positions, cell):
        energy, forces, stress = bonds(positions, cell)
        return energy - np.vdot(pulls, positions), forces + pulls, stress

    steps = list(trajectory(integrator, on_a_grid))
    positions, velocities = column(steps, "positions"), column(steps, "velocities")
    momenta = integrator.masses[:, None] * velocities
    assert steps[0].temperature == pytest.approx(300 * KELVIN)
    assert np.ptp(integrator.masses @ positions, axis=0).max() < 1e-9 * integrator.masses.sum()
    assert np.abs(np.cross(positions, momenta).sum(axis=1)).max() < 1e-9
    assert np.ptp(column(steps, "conserved_energy")) < 0.01 * np.ptp(column(steps, "energy"))


CONSTRAINTS = {
    "atom": ([FixAtoms([0])], 9),
    "plane": ([FixedPlane([0, 1], [1, 2, 2]), FixAtoms([0])], 8),
    "centre": ([FixCom()], 6),
    "bonds": ([FixBondLengths([(0, 1), (1, 2)])], 4),
    "bonds to fixed atoms": ([FixAtoms([0, 1]), FixBondLengths([(0, 1), (1, 2)])], 5),
    "angle": ([FixInternals(angles_deg=[[None, [0, 1, 3]]], epsilon=1e-10)], 5),
    "spring": ([Hookean(0, 1, k=3.0, rt=2.5)], 6),
    "tether": ([Hookean(0, (0.0, 0.0, -0.3), k=3.0, rt=0.1)], 12),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints_hold_take_their_degrees_and_conserve_the_energy(name):
    constraints, degrees = CONSTRAINTS[name]
    atoms = constrained(TETRAHEDRON, *constraints)
    integrator, steps = run(atoms, steps=25, timestep="3 fs")
    assert integrator.freedom.count == degrees
    assert np.ptp(column(steps, "conserved_energy")) < 0.01 * degrees * 300 * KELVIN
    moved = Atoms(TETRAHEDRON.numbers, steps[-1].positions * Bohr)
    assert np.abs(moved.positions - atoms.positions).max() > 0.05
    for constraint in atoms.constraints:
        constraint.adjust_positions(atoms, allowed := moved.get_positions())
        assert allowed == pytest.approx(moved.positions, abs=1e-7)


def test_only_nve_keeps_the_drift_and_the_rotation_that_a_structure_has():
    velocities = np.random.default_rng(0).normal(size=(4, 3)) * 0.03
    atoms, unit = Atoms(TETRAHEDRON, velocities=velocities), Bohr * FEMTOSECOND / fs
    integrator, steps = run(atoms, ensemble="nve", steps=20)
    assert steps[0].velocities * unit == pytest.approx(velocities)
    assert steps[0].temperature / KELVIN == pytest.approx(atoms.get_temperature())
    drifts = integrator.masses @ column(steps, "velocities")
    assert drifts[-1] == pytest.approx(drifts[0])

    integrator, steps = run(atoms, temperature="300 K", steps=1)
    assert integrator.freedom.count == 6
    assert integrator.masses @ steps[0].velocities == pytest.approx(0, abs=1e-12)
    continued = Atoms(TETRAHEDRON, velocities=(steps[0].velocities * unit).round(8))
    assert integrator_of(continued, ensemble="nve").freedom.count == 6


@pytest.mark.parametrize("ensemble", ["nve", "nvt", "npt"])
def test_no_step_waits_for_the_other_ranks_of_mpi(ensemble, monkeypatch):
    monkeypatch.setattr(world, "comm", object())  # Any use of ASE's communicator fails.
    assert run(CRYSTAL, ensemble=ensemble, steps=1)[1][-1].number == 1


def first_fault(integrator, potential):
    faults = ((step.number, integrator.fault(step)) for step in trajectory(integrator, potential))
    return next(((number, fault) for number, fault in faults if fault), None)


@pytest.mark.parametrize("ensemble", ["nve", "nvt", "npt"])
def test_an_unstable_step_is_found_at_once(ensemble):
    integrator = integrator_of(CRYSTAL, ensemble=ensemble, timestep="16 fs", steps=50)
    number, fault = first_fault(integrator, morse(integrator, depth=3.0))
    assert number < 10
    assert "shorter md.timestep than 16 fs" in fault


def test_energy_from_nowhere_is_first_doubted_and_then_stopped():
    integrator, (first, second) = run(CRYSTAL, ensemble="nve", steps=1)
    solved = Step(*(getattr(second, field.name) for field in fields(Step)))

    def judged(excess, renewed=False):
        """The doubt and the fault of a step that has this many eV too much for each atom."""
        heated = replace(solved, energy=solved.energy + 8 * excess / Hartree, renewed=renewed)
        step = integrator.after(first).completed(heated, 0.0)
        return bool(drift_doubts(integrator.settings, step)), integrator.fault(step)

    assert judged(0.001) == (False, None)
    assert judged(0.02) == (True, None)
    assert "run away by +0.3 eV/atom" in judged(0.3)[1]
    assert "not finite" in judged(np.nan)[1]
    assert judged(0.3, renewed=True) == (False, None)


@pytest.mark.parametrize("ensemble", ["nve", "nvt"])
def test_the_noise_of_fragments_does_not_heat_the_atoms(ensemble):
    keys = {"timestep": "4 fs", "thermostat_time": "2 ps", "temperature": "600 K"}
    integrator = integrator_of(CRYSTAL, ensemble=ensemble, steps=500, **keys)
    bonds, random = morse(integrator), np.random.default_rng(0)

    def noisy(positions, cell):
        energy, forces, stress = bonds(positions, cell)
        return energy, forces + random.normal(size=forces.shape) * 0.1 * Bohr / Hartree, stress

    steps = list(trajectory(integrator, noisy, in_fragments=True))
    kinetic = (integrator.masses[:, None] * column(steps, "velocities") ** 2).sum(axis=(1, 2)) / 2
    assert column(steps, "temperature") == pytest.approx(2 * kinetic / 21)
    of_thermostat = column(steps, "baths")[:, -1]
    gained = (column(steps, "energy") + kinetic - of_thermostat - kinetic[0]) * Hartree / 8
    assert abs(gained[250:].mean() - gained[0]) < 0.002
    # A random force σ heats each degree of freedom by σ² Δt/2m, and the drift still shows that.
    heating = 21 * (0.1 * Bohr / Hartree) ** 2 * 4 * FEMTOSECOND / 2 / integrator.masses[0]
    drift = steps[-1].conserved_energy - steps[0].conserved_energy
    assert drift == pytest.approx(heating * steps[-1].time, rel=0.6)
    assert not any(map(integrator.fault, steps))


def test_fragments_do_not_hide_an_unstable_step():
    integrator = integrator_of(CRYSTAL, ensemble="nve", timestep="16 fs", steps=10)
    steps = trajectory(integrator, morse(integrator, depth=3.0), in_fragments=True)
    assert any(map(integrator.fault, steps))


def test_a_violent_reaction_is_no_blow_up():
    """Two hydrogen atoms fall into their bond, and reach some 80,000 K."""
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.9]])
    bond = morse(integrator_of(atoms), depth=4.7, length=0.74, steepness=1.94)
    atoms.positions[1, 2] = 2.0
    integrator = integrator_of(atoms, ensemble="nve", temperature=0, steps=200)
    assert max(step.temperature for step in trajectory(integrator, bond)) > 80_000 * KELVIN
    assert first_fault(integrator, bond) is None


def test_matter_that_evaporates_under_the_barostat_is_stopped():
    integrator = integrator_of(CRYSTAL, ensemble="npt", barostat_time="0.1 ps")
    _, fault = first_fault(integrator, morse(integrator, depth=0.0))
    assert "evaporates" in fault
