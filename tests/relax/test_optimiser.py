"""The optimiser on classical potentials and closed forms, whose minima are known."""

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.filters import FrechetCellFilter
from ase.optimize import LBFGS
from ase.units import Bohr, GPa, Hartree

from stdask.input.relax import RelaxSettings
from stdask.input.tables import validate
from stdask.job.stepping.constraints import Constraints
from stdask.job.stepping.optimiser import Optimiser
from stdask.storage.steps import Step
from stdask.system.structure import Structure


def relax(atoms, derivatives, **keys):
    """`derivatives` gives the forces and the stress of ASE's atoms, in its units."""
    start = Structure(
        atoms.numbers, atoms.positions / Bohr, atoms.cell[:] / Bohr, np.zeros(3), (True,) * 3
    )
    constraints = Constraints.of(start, np.zeros((len(atoms), 3), bool))
    optimiser, steps = Optimiser(constraints, validate(RelaxSettings, keys)), []
    while (place := optimiser.following()) and len(steps) < 100:
        atoms.cell, atoms.positions = place.cell * Bohr, place.positions * Bohr
        forces, stress = derivatives(atoms)
        forces, stress = forces * Bohr / Hartree, stress * Bohr**3 / Hartree
        sizes = optimiser.max_force(place, forces), np.abs(stress).max()
        steps += [
            Step(place.positions, place.cell, place.renewed, 0, 0, forces, stress, *sizes, 1, 0)
        ]
        optimiser = optimiser.after(steps[-1])
    return optimiser, steps


@pytest.mark.parametrize("cell", [False, True])
def test_it_finds_the_minimum_of_plain_lbfgs_in_fewer_steps(cell):
    ours = bulk("Cu", a=3.8, cubic=True).repeat((2, 1, 1))
    ours.symbols[:2] = "Au2"
    ours.rattle(0.08, seed=2)
    theirs = ours.copy()
    ours.calc, theirs.calc = EMT(), EMT()
    plain = LBFGS(FrechetCellFilter(theirs) if cell else theirs, logfile=None)
    plain.run(0.003)

    def derivatives(atoms):
        return atoms.get_forces(), atoms.get_stress(voigt=False)

    _, steps = relax(ours, derivatives, cell=cell, max_force="3 meV/Å")
    assert ours.get_potential_energy() == pytest.approx(theirs.get_potential_energy(), abs=1e-4)
    assert len(steps) <= plain.nsteps


@pytest.mark.parametrize("jump", [0, 0.05, 0.3])
def test_a_stress_that_jumps_across_zero_ends_the_search_there(jump):
    def derivatives(atoms):
        strain = atoms.cell[0, 0] / 4 - 1
        return np.zeros((4, 3)), np.eye(3) * (200 * strain + jump * np.sign(strain)) * GPa

    atoms = bulk("Al", a=4.1, cubic=True)
    optimiser, steps = relax(atoms, derivatives, cell=True, max_stress="0.1 kbar")
    assert atoms.cell[0, 0] == pytest.approx(4, abs=1e-3)
    assert len(steps) < 60
    assert optimiser.is_at_jump() == bool(jump)


@pytest.mark.parametrize(
    ("keys", "force", "stress"),
    [
        ({}, 0.03, 0.1),
        ({"max_force": "3 meV / Angstrom"}, 0.003, 0.01),
        ({"max_force": "1d-3 Ry/au", "max_stress": "1 meV/Å^3"}, 0.025711, 0.160218),
    ],
)
def test_limits_take_units(keys, force, stress):
    settings = validate(RelaxSettings, keys)
    assert settings.max_force * Hartree / Bohr == pytest.approx(force, rel=1e-5)
    assert settings.stress_limit * Hartree / Bohr**3 / GPa == pytest.approx(stress, rel=1e-5)
