"""A density as the free atoms, which move with their nuclei, plus what bonding adds to them."""

from dataclasses import replace
from functools import partial

import numpy as np

from stdask.arrays import Array
from stdask.job.start import normalised
from stdask.parallel.executor import Executor
from stdask.parallel.layout import Layout
from stdask.pseudopotentials.atom_model import guess_density, guess_radius
from stdask.pseudopotentials.radial import smooth_step
from stdask.pseudopotentials.species import Species
from stdask.scf.state import Iteration
from stdask.setup.setup import Setup
from stdask.system.grid import Grid
from stdask.terms.atom_sums import free_atoms
from stdask.terms.parts import Density


def faded_atoms(setup: Setup, layout: Layout) -> Density:
    """The free atoms' density, faded out, as a sharp edge would spoil an extrapolation."""
    assert setup.ions
    functions = [partial(_faded_atom, species) for species in setup.ions.species]
    atoms = replace(free_atoms(setup.ions, setup.grid, layout), functions=functions)
    spin = None if setup.moments is None else atoms.field(setup.moments / setup.ions.valences)
    return Density.of(atoms.field(), spin)


def bonding_charge(last: Iteration, atoms: Density, grid: Grid) -> Density:
    """A loop's best density less the free `atoms`, times the cell's volume, in single precision.

    The density gets one more mixing step, since an extrapolation magnifies its error.
    """
    density = last.one_more_step() if last.one_more_step else last.state.density
    bonding = density | atoms.map(_taken_from, density)
    return bonding.on_grid(lambda part: part.map(_in_single, grid.volume))


def density_with(charge: Density, atoms: Density, setup: Setup, executor: Executor) -> Density:
    """The free `atoms` plus a `bonding_charge`, normalised and kept on the workers."""
    bonding = charge.on_grid(lambda part: part.map(np.divide, setup.grid.volume))
    return normalised(bonding | atoms.map(np.add, bonding), setup, executor)


def _faded_atom(species: Species, distance: Array) -> Array:
    return guess_density(species, distance) * smooth_step(3 * distance / guess_radius(species) - 2)


def _taken_from(free_atoms: Array, density: Array) -> Array:
    return density - free_atoms


def _in_single(values: Array, factor: float) -> Array:
    return (values * factor).astype(np.float32)
