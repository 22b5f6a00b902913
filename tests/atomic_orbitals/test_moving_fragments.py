"""Fragments whose atoms have moved far."""

import math

import numpy as np
import pytest
from ase import Atoms
from ase.build import fcc100
from ase.units import Bohr
from cut_and_whole import tables
from systems import aluminium, rattled
from tables import EV_PER_ANGSTROM

from stdask.errors import StdaskWarning
from stdask.input.input_file import load_settings
from stdask.job.calculation import Calculation
from stdask.job.observables.forces import forces_and_stress
from stdask.parallel.executor import Threads
from stdask.scf.state import State
from stdask.setup.moving import MovingSetup
from stdask.setup.resolve import resolve

ROD = {"cutoff": 4, "kpoints": [1, 1, 1], "fragment": [15, math.inf, math.inf]}


def setup_of(atoms, **method):
    return resolve(load_settings(tables(atoms, **method) | {"scf": {"tolerance": 1e-4}}))


def molecules(seed):
    """Three hydrogen molecules along a narrow cell."""
    atoms = Atoms(cell=[7.5, 4, 4.2], pbc=True)
    generator = np.random.default_rng(seed)
    for x in generator.uniform(0, 7.5) + 2.5 * np.arange(3):
        pair = Atoms("H2", [[0, 0, 0], [0.75, 0, 0]])
        pair.rotate(generator.uniform(0, 180), generator.normal(size=3))
        pair.translate([x, *generator.uniform(0, 4, 2)])
        atoms += pair
    return atoms


def passes(setup, earlier=None, residual=0.3):
    """The calculation, and its passes from the free atoms' density."""
    executor = Threads(1)
    calculation = Calculation.of(setup, setup.layout(executor.resources), executor)
    start = State(calculation.first_state().density, solver=earlier, expected_residual=residual)
    return calculation, calculation.iterations(start)


@pytest.mark.parametrize("seed", range(2))
def test_a_lone_pass_after_any_diffusion_is_that_of_a_fresh_run(seed):
    method = {"cutoff": 6, "fragment": 7, "halo": 7}
    first, moved = setup_of(molecules(seed), **method), molecules(seed + 10)
    earlier = next(passes(first)[1]).state.solver
    turns = np.random.default_rng(seed).integers(-40, 40, (6, 3))
    far = (moved.positions + turns @ moved.cell) / Bohr
    followed = MovingSetup.of(first).moved(far, first.grid.cell).current

    found, fresh = passes(followed, earlier, 1e-3), passes(setup_of(moved, **method))
    forces = [forces_and_stress(calculation, next(loop))[0] for calculation, loop in (found, fresh)]
    assert EV_PER_ANGSTROM * np.abs(np.subtract(*forces)).max() < 1e-4
    # The lone pass has kept too few vectors to build on, and yet more passes may follow it.
    energies = [list(loop)[-1].record.energy for _, loop in (found, fresh)]
    assert energies[0] == pytest.approx(energies[1], abs=1e-5)


def test_boxes_are_cut_anew_once_a_crystal_has_melted():
    crystal = aluminium().repeat((8, 2, 2))
    moving = MovingSetup.of(setup_of(crystal, **ROD))
    cell = moving.structure.cell
    flowed = moving.moved(rattled(crystal, 0.15).positions / Bohr + [3, 50, 0], cell)
    assert flowed.anchor is moving.anchor

    # Layers that slide over each other keep their distance, but no two match any more.
    melt, layers = crystal.copy(), np.rint(crystal.positions[:, 0] / 2.025).astype(int)
    melt.positions[:, 1:] += np.random.default_rng(0).uniform(0, 8, (16, 2))[layers]
    with pytest.warns(StdaskWarning, match="cut anew"):
        molten = moving.moved(melt.positions / Bohr, cell)
    assert molten.current.method.cuts == setup_of(melt, **ROD).method.cuts
    assert molten.current.method.halo > moving.current.method.halo
    assert molten.moved(melt.positions / Bohr + 3, cell).anchor is molten.anchor


def test_long_boxes_follow_a_surface_that_moves():
    slab = fcc100("Al", (1, 1, 40), vacuum=8, periodic=True)
    slab.info.clear()
    method = ROD | {"fragment": [math.inf, math.inf, 15]}
    moving = MovingSetup.of(setup_of(slab, **method))
    slab.translate([0, 0, 30])
    with pytest.warns(StdaskWarning, match="cut anew"):
        cuts = moving.moved(slab.positions / Bohr, moving.structure.cell).current.method.cuts
    assert cuts == setup_of(slab, **method).method.cuts != moving.current.method.cuts
