"""`stv` among atoms: forces and stress are the slopes of the energy, and jobs can use them."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc100
from ase.units import Bohr, GPa, Hartree
from cases import aluminium

import stdask
from stdask.errors import InputError, StdaskWarning
from stdask.input.input_file import load_settings
from stdask.setup.resolve import resolve
from stdask.system.structure import FEMTOSECOND

HOT = {"smearing": "10 eV", "occupation": "fermi-dirac"}


def tables(atoms, method=(), system=(), **others):
    system, method = {"structure": atoms, **dict(system)}, {"name": "stv", **dict(method)}
    return {"system": system, "method": method, **others}


def skewed(symbol="Al", edge=4.05, repeat=2):
    atoms = bulk(symbol, "fcc", a=edge).repeat((repeat, 1, 1))
    atoms.rattle(0.15, seed=2)
    atoms.rotate(20, (1, 2, 3), rotate_cell=True)
    return atoms


def slab():
    atoms = fcc100("Al", (1, 1, 2), a=4.05, vacuum=5)
    atoms.rattle(0.1, seed=3)
    return atoms


DIMER = Atoms("Na2", [[4.5, 4.5, 4.5], [4.9, 4.7, 7.1]], cell=[9.5, 9.5, 11.6])
CASES = {
    "cold": (skewed(), {}, {}, {}),
    "hot, with spin": (skewed(), HOT, {"magnetization": 1.5}, {}),
    "in chunks": (skewed(repeat=5), {"halo": 6, "smearing": 0.1}, {}, {"chunks": [24, 15, 15]}),
    "with one spin": (skewed("Na", 5.3), {"smearing": 0.02}, {"magnetization": 2}, {}),
    "slab": (slab(), {"smearing": 0.03}, {}, {}),
    "molecule": (DIMER, {"smearing": 0.03}, {}, {}),
}


@pytest.mark.filterwarnings("ignore:.*edge of the open box")
@pytest.mark.parametrize("case", CASES)
def test_forces_and_stress_are_the_slopes_of_separate_runs(case):
    atoms, method, system, grid = CASES[case]
    result = stdask.run(tables(atoms, method, system, grid=grid))
    grid = grid | {"shape": list(result.density.shape)}

    def half_difference(move, strain):
        energies = []
        for sign in (1, -1):
            moved = atoms.copy()
            moved.positions += sign * move
            moved.set_cell(atoms.cell @ (np.eye(3) + sign * strain), scale_atoms=True)
            energies.append(stdask.run(tables(moved, method, system, grid=grid)).energy)
        return (energies[0] - energies[1]) / 2 * Hartree

    random = np.random.default_rng(4)
    move, strain = random.normal(size=(len(atoms), 3)), random.normal(size=(3, 3))
    move /= np.linalg.norm(move)
    force = np.vdot(result.forces, move) * Hartree / Bohr
    assert abs(force) > 0.01
    assert force == pytest.approx(-half_difference(0.005 * move, 0) / 0.005, abs=1e-3)
    if atoms.pbc.any():
        strain = (strain + strain.T) * np.outer(atoms.pbc, atoms.pbc)
        strain /= np.linalg.norm(strain)
        stress = np.vdot(result.stress, strain) * Hartree / Bohr**3
        slope = half_difference(0, 0.002 * strain) / 0.002 / (np.linalg.det(result.cell) * Bohr**3)
        assert stress / GPa == pytest.approx(slope / GPa, abs=0.02)


def test_dynamics_conserves_its_energy_with_one_pass_a_step():
    md = {"steps": 24, "ensemble": "nve", "temperature": "1500 K"}
    result = stdask.md(tables(aluminium(), md=md))
    assert np.ptp(result.step_conserved_energy.values) < 0.015 * np.ptp(result.step_energy.values)
    assert float(result.step_time[1]) == pytest.approx(FEMTOSECOND)
    assert result.step_iterations[5:-1].mean() < 1.2

    atoms = aluminium()
    atoms.positions = result.step_positions[-2].values * Bohr
    error = result.step_stress[-2].values - stdask.run(tables(atoms)).stress
    assert np.abs(error).max() * Hartree / Bohr**3 < 0.05 * GPa


def test_a_gradient_functional_beside_vacuum_is_refused():
    with pytest.raises(InputError, match="beside vacuum"), pytest.warns(match="made for"):
        stdask.run(tables(slab(), interaction={"xc": "pbe"}))


def test_a_momentum_density_is_refused():
    with pytest.raises(InputError, match="only the trace"):
        stdask.momentum_density(stdask.run(tables(skewed(), HOT)), [[0, 0, 0]])


def test_hydrogen_that_may_bond_gets_a_warning():
    hydrogen = bulk("H", "bcc", a=1.5, cubic=True)
    with pytest.warns(StdaskWarning, match="bonds that H forms"):
        resolve(load_settings(tables(hydrogen, HOT | {"smearing": "3 eV"})))
    assert not resolve(load_settings(tables(hydrogen, HOT))).doubts
