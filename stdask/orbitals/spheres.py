"""How much of an orbital lies in a sphere around an atom, for each l.

Within the sphere, a valence or semicore orbital has nearly the radial shape of the free atom's. So
a few projectors measure it: the same in any basis, and from the atom's own surroundings alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr

from stdask.arrays import Array
from stdask.orbitals.harmonics import HIGHEST_DEGREE
from stdask.orbitals.pseudo_atom import shells
from stdask.pseudopotentials.atom_model import guess_density
from stdask.pseudopotentials.radial import smooth_step
from stdask.pseudopotentials.species import Projector, RadialFunction, Species

DEGREES = HIGHEST_DEGREE + 1
# A sphere ends where its free atom has this density, per bohr³, or at this share of the covalent
# radius if that is farther. The first suits anions, and the second metals.
_SURFACE_DENSITY, _COVALENT_SHARE = 0.05, 0.9
# The width of a sphere's soft surface, as a share of its radius.
_SOFTNESS = 0.4
# A shell below this energy, in hartree, is semicore: its l gets another projector for the valence.
_SEMICORE = -0.5


@dataclass(frozen=True, eq=False)
class Spheres:
    """For each species, the projectors that measure an orbital's weight in its sphere, by l."""

    projectors: tuple[tuple[Projector, ...], ...]

    @classmethod
    def of(cls, species: Sequence[Species]) -> "Spheres":
        return cls(tuple(map(_projectors, species)))

    def shares(self, overlaps: Array, kinds: Array, weights: Array) -> Array:
        """Each level's weight in the spheres, as species × l × levels.

        `overlaps` are ⟨ψ|p⟩ by level and projector. `kinds` and `weights` go by atom.
        """
        degrees = [np.array([p.angular_momentum for p in of_kind]) for of_kind in self.projectors]
        by_kind = [DEGREES * kind + np.repeat(ls, 2 * ls + 1) for kind, ls in enumerate(degrees)]
        rows = [by_kind[kind] for kind in kinds]
        sums = np.zeros((DEGREES * len(degrees), overlaps.shape[1]))
        sums[np.concatenate(rows), np.arange(sums.shape[1])] = np.repeat(weights, [*map(len, rows)])
        return (sums @ np.abs(overlaps.T) ** 2).reshape(len(degrees), DEGREES, -1)


@lru_cache(maxsize=32)
def _projectors(species: Species) -> tuple[Projector, ...]:
    """w u_n, for the sphere's weight w and the atom's shells u_n, made orthonormal under w."""
    number, radii = atomic_numbers[species.symbol], shells(species)[0].orbital.radii
    dense = radii[guess_density(species, radii) > _SURFACE_DENSITY].max(initial=0)
    radius = max(dense, _COVALENT_SHARE * covalent_radii[number] / Bohr)
    radii = radii[radii < (1 + _SOFTNESS / 2) * radius + radii[1]]
    weight = smooth_step((radii / radius - 1) / _SOFTNESS + 0.5)
    has_f = any(shell.degree == 3 and shell.energy < 0 for shell in shells(species))
    projectors = []
    for degree in range(1 + (number > 2) + (number > 10) + has_f):
        chosen = [shell for shell in shells(species) if shell.degree == degree]
        chosen = chosen[: 1 + sum(shell.energy < _SEMICORE for shell in chosen)]
        functions = np.array([shell.orbital.values[: len(radii)] for shell in chosen])
        overlap = (functions * weight * radii**2 * radii[1]) @ functions.T
        for function in np.linalg.solve(np.linalg.cholesky(overlap), functions):
            projectors.append(Projector(degree, 1.0, RadialFunction(radii, weight * function)))
    return tuple(projectors)
