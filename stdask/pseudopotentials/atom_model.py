"""Rough properties of an atom in matter, for defaults and for the first density."""

import math

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr

from stdask.arrays import Array
from stdask.pseudopotentials.species import Species

_CLOSED_SHELLS = (0, 2, 10, 18, 28, 36, 46, 54, 78, 86)
# The Wigner–Seitz radius over the covalent radius, as in the simple metals.
_SPHERE_PER_COVALENT_RADIUS = 1.3
_GUESS_WIDTH_PER_SPHERE = 0.5


def sphere_radius(species: Species) -> float:
    """The radius of the volume that one atom fills in matter, in bohr."""
    covalent = covalent_radii[atomic_numbers[species.symbol]] / Bohr
    return max(_SPHERE_PER_COVALENT_RADIUS * covalent, 1.6)


def outer_electrons(species: Species) -> float:
    number = atomic_numbers[species.symbol]
    return min(species.valence, number - max(shell for shell in _CLOSED_SHELLS if shell < number))


def valence_wave_number(species: Species) -> float:
    """The Fermi wave number of an atom's outer electrons in 1/bohr, capped to suit the tails."""
    return min(
        (9 * math.pi / 4 * outer_electrons(species)) ** (1 / 3) / sphere_radius(species), 0.9
    )


def guess_radius(species: Species) -> float:
    if species.atomic_density:
        return species.atomic_density.radius
    return 4 * _GUESS_WIDTH_PER_SPHERE * sphere_radius(species)


def guess_density(species: Species, distance: Array) -> Array:
    """A neutral atom: the file's, or one Gaussian for the outer electrons and one for the rest."""
    if species.atomic_density:
        return species.atomic_density(distance)
    outer, width = outer_electrons(species), _GUESS_WIDTH_PER_SPHERE * sphere_radius(species)
    core_width = min(width / 2, 0.5)
    core = species.valence - outer
    return outer * gaussian(distance, width) + core * gaussian(distance, core_width)


def gaussian(distance: Array, width: float) -> Array:
    return np.exp(-((distance / width) ** 2) / 2) / (2 * np.pi * width**2) ** 1.5
