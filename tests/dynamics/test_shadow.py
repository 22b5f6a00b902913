"""One pass a step gives the trajectory of converged forces, and adds passes where it would not."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.md.verlet import VelocityVerlet
from ase.units import Bohr, Hartree, fs

import stdask
from stdask.job.dynamics import shadow

STEPS = 16
LOCAL = {"pseudopotentials": "builtin"}
PLANE_WAVES = {"name": "kohn-sham", "cutoff": "4 Ha", "kpoints": [1, 1, 1], "smearing": 0.04}


def aluminium():
    atoms = bulk("Al", a=4.05, cubic=True)
    atoms.rattle(0.05, seed=1)
    atoms.wrap()
    velocities = np.random.default_rng(0).normal(0, 0.05, (4, 3))
    atoms.set_velocities(velocities - velocities.mean(axis=0))
    return atoms


def dynamics(method, atoms=None, system=LOCAL, scf=None, **md):
    return stdask.md(
        {
            "system": {"structure": atoms or aluminium(), **system},
            "method": method,
            "scf": scf or {},
            "md": {"steps": STEPS, "ensemble": "nve", "timestep": "2 fs", **md},
        }
    )


def converged(method):
    """The positions and forces of ASE's own dynamics on the calculator, in Å and eV/Å."""
    atoms = aluminium()
    atoms.calc = stdask.Calculator(system=LOCAL, method=method)
    steps = VelocityVerlet(atoms, 2 * fs).irun(STEPS)
    return np.swapaxes([(atoms.positions.copy(), atoms.get_forces()) for _ in steps], 0, 1)


@pytest.fixture(scope="module")
def in_plane_waves():
    return converged(PLANE_WAVES)


def assert_follows(result, reference):
    positions, forces = reference
    assert result.step_positions.values * Bohr == pytest.approx(positions, abs=2e-3)
    assert np.std(result.step_forces.values * Hartree / Bohr - forces) < 0.01
    assert np.ptp(result.step_conserved_energy.values) * Hartree / 4 < 1e-3


def test_one_pass_follows_the_converged_trajectory(in_plane_waves):
    result = dynamics(PLANE_WAVES)
    assert_follows(result, in_plane_waves)
    assert result.step_iterations[2:].mean() < 1.3
    missed = result.forces.values - result.step_forces.values[-1]
    assert result.residual < 1e-5 < result.step_residual[-1]
    assert result.force_error == pytest.approx(np.sqrt(np.mean(missed**2)))


def test_one_iteration_of_a_minimisation_does_so_too():
    result = dynamics({"name": "wang-teter"})
    assert_follows(result, converged({"name": "wang-teter"}))
    assert result.step_iterations[2:].mean() < 1.3


def test_a_given_tolerance_holds_in_every_step():
    result = dynamics({"name": "wang-teter"}, scf={"tolerance": 1e-5}, steps=5)
    assert (result.step_residual < 1e-5).all()


def test_an_unstable_density_is_caught_and_calmed(monkeypatch, in_plane_waves):
    """A fivefold share stands for matter that responds far more than the preconditioner expects."""
    monkeypatch.setattr(shadow.Shadow.__init__, "__defaults__", ((), 5.0, None, 0))
    result = dynamics(PLANE_WAVES)
    assert_follows(result, in_plane_waves)
    assert result.step_iterations[2:10].max() > 1
    assert result.step_iterations[-4:].max() == 1


def test_a_triplet_vibrates_in_atomic_orbitals_with_its_moment():
    atoms = Atoms("NH", [(0, 0, 0), (0.3, 0.4, 0.95)], magmoms=[2, 0])
    method = {"name": "kohn-sham", "basis": "dzp"}
    result = dynamics(method, atoms, {}, timestep="0.25 fs", steps=5, temperature=0)
    assert result.magnetization == pytest.approx(2, abs=1e-3)
    assert result.step_iterations[2:].max() == 1
    missed = result.forces.values - result.step_forces.values[-1]
    assert np.sqrt(np.mean(missed**2)) * Hartree / Bohr < 0.015
    released = result.step_energy[0] - result.step_energy[-1]
    assert np.ptp(result.step_conserved_energy.values) < 0.03 * released


def test_the_default_smearing_follows_the_atoms_heat_where_the_gap_is_narrow():
    atoms = bulk("Si", "sc", a=2.6).repeat((2, 1, 1))
    atoms.rattle(0.2, seed=1)
    method = {"name": "kohn-sham", "cutoff": "5 Ha", "kpoints": [1, 2, 2], "metal": False}
    warm = dynamics(method, atoms, {}, steps=1, ensemble="nvt", temperature="1000 K")
    assert warm.settings["method"]["smearing"] == pytest.approx(4 / np.pi**0.5 * 3.167e-3, abs=1e-4)
