"""A field, shared out among the atoms: F. L. Hirshfeld, Theor. Chim. Acta 44, 129 (1977)."""

from functools import partial

import numpy as np

from stdask.arrays import Array
from stdask.parallel.executor import Runner
from stdask.parallel.field import Field
from stdask.pseudopotentials.atom_model import guess_density
from stdask.pseudopotentials.ions import Ions
from stdask.pseudopotentials.species import Species
from stdask.system.grid import Grid
from stdask.terms.atom_sums import AtomSum

# A file's atom may end early, or in ripples. So each goes on as this density, per bohr³, times
# exp(−r/bohr), out to this reach in bohr.
_TAIL, _REACH = 1e-6, 11.0


def shares_of_atoms(field: Field, ions: Ions, grid: Grid, runner: Runner) -> Array:
    """∫ field n_a / Σ_b n_b for each atom a, where n_a is the free atom's valence density."""
    functions = [partial(_free_atom, species) for species in ions.species]
    atoms = AtomSum(ions, grid, field.layout, functions, [_REACH] * len(functions))
    shares = np.zeros(len(ions))
    for numbers, values in runner.run(*atoms.overlaps(field.map(_ratio, atoms.field()))):
        np.add.at(shares, numbers, values)
    return shares


def _free_atom(species: Species, distance: Array) -> Array:
    return np.maximum(guess_density(species, distance), _TAIL * np.exp(-distance))


def _ratio(values: Array, weights: Array) -> Array:
    return np.divide(values, weights, out=np.zeros(values.shape), where=weights > 0)
