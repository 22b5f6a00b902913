"""A field, shared out among the atoms: F. L. Hirshfeld, Theor. Chim. Acta 44, 129 (1977)."""

from functools import partial

import numpy as np

from stdask.arrays import Array
from stdask.parallel.executor import Runner
from stdask.parallel.field import Field
from stdask.pseudopotentials.atom_model import guess_density, guess_radius
from stdask.pseudopotentials.ions import Ions
from stdask.pseudopotentials.species import Species
from stdask.system.grid import Grid
from stdask.terms.atom_sums import AtomSum

# A pseudopotential's free atom may end early, or in ripples. So its density is kept above
# `_TAIL` × exp(−r/bohr) per bohr³, out to `_REACH` bohr.
_TAIL, _REACH = 1e-6, 11.0


def shares_of_atoms(field: Field, ions: Ions, grid: Grid, runner: Runner) -> Array:
    """∫ field n_a / Σ_b n_b for each atom a, where n_a is the free atom's valence density.

    The shares add up to ∫ field: the little that lies beyond all atoms is shared by valence.
    """
    functions = [partial(_free_atom, species) for species in ions.species]
    # The tails take most of the time, and are needed only where there is vacuum.
    without_tails = [min(guess_radius(species), _REACH) for species in ions.species]
    with_tails = [_REACH] * len(functions)
    for radii in (without_tails, with_tails) if all(grid.pbc) else (with_tails,):
        atoms = AtomSum(ions, grid, field.layout, functions, radii)
        weights = atoms.field()
        (integral, bare_points), *pieces = runner.run(
            field.map(_sums, weights).total(), *atoms.overlaps(field.map(_ratio, weights))
        )
        if not bare_points:
            break
    shares = np.zeros(len(ions))
    for numbers, values in pieces:
        np.add.at(shares, numbers, values)
    valences = ions.valences
    return shares + (grid.point_volume * integral - shares.sum()) * valences / valences.sum()


def _free_atom(species: Species, distance: Array) -> Array:
    return np.maximum(guess_density(species, distance), _TAIL * np.exp(-distance))


def _sums(values: Array, weights: Array) -> Array:
    return np.array([values.sum(dtype=float), np.count_nonzero(weights <= 0)])


def _ratio(values: Array, weights: Array) -> Array:
    return np.divide(values, weights, out=np.zeros(values.shape), where=weights > 0)
