"""The free pseudo-atom, whose orbitals give a default cutoff and a start for the eigensolver."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import spherical_jn

from stdask.arrays import Array
from stdask.orbitals.harmonics import bessel_zeros
from stdask.pseudopotentials.neutral_atom import neutral_potential
from stdask.pseudopotentials.species import Projector, RadialFunction, Species

# Hartree per atom, or 4 meV: what the default cutoff leaves of the atom's energy.
_ENERGY_ERROR = 1.5e-4
_LOWEST, _HIGHEST = 6, 400
_RADIUS, _STEP = 9.0, 0.02
# The start has at least this many orbitals for each valence electron.
_ORBITALS_PER_ELECTRON = 0.65


@dataclass(frozen=True, eq=False)
class Shell:
    """An eigenfunction in a hard sphere, as a sum of spherical Bessel functions."""

    degree: int
    energy: float
    orbital: RadialFunction
    kinetic: Array
    """Of each Bessel function."""
    shares: Array
    """Of each in the norm."""


def default_cutoff(species: Species) -> float:
    """That of the file, or else the one beyond which the atom has next to no kinetic energy.

    That is about the energy's error: Rappe et al., Phys. Rev. B 41, 1227 (1990).
    """
    if species.cutoff:
        return species.cutoff
    cutoffs, left = np.arange(_LOWEST, _HIGHEST), species.valence
    errors = np.zeros(len(cutoffs))
    for shell in shells(species):
        electrons = min(4 * shell.degree + 2, left)
        beyond = np.cumsum((shell.shares * shell.kinetic)[::-1])[::-1]
        errors, left = (
            errors + electrons * np.interp(cutoffs, shell.kinetic, beyond),
            left - electrons,
        )
    return float(cutoffs[errors > _ENERGY_ERROR].max(initial=_LOWEST - 1) + 1)


def starting_orbitals(species: Species) -> tuple[Projector, ...]:
    """The lowest shells, in the form of projectors."""
    chosen: list[Projector] = []
    for shell in shells(species):
        if (
            sum(2 * one.angular_momentum + 1 for one in chosen)
            < _ORBITALS_PER_ELECTRON * species.valence
        ):
            chosen.append(Projector(shell.degree, 1.0, shell.orbital))
    return tuple(chosen)


@lru_cache(maxsize=32)
def shells(species: Species) -> list[Shell]:
    """In the potential of the atom's guessed density, lowest first."""
    radii = np.arange(0, _RADIUS + _STEP / 2, _STEP)
    potential, found = neutral_potential(species, _RADIUS, 0.0)(radii), []
    count = math.ceil(math.sqrt(3 * (species.cutoff or _HIGHEST) + 50) * _RADIUS / math.pi)
    for degree in range(4):
        q = bessel_zeros(degree, count) / _RADIUS
        functions = spherical_jn(degree, np.outer(q, radii))
        functions /= np.linalg.norm(radii * functions, axis=1, keepdims=True)
        matrix = np.diag(q**2 / 2) + (functions * radii**2 * potential) @ functions.T
        for one in species.projectors:
            if one.angular_momentum == degree:
                overlap = functions @ (radii**2 * one.beta(radii))
                matrix += one.strength * _STEP * np.outer(overlap, overlap)
        energies, vectors = np.linalg.eigh(matrix)
        for energy, vector in zip(energies[:4], vectors.T, strict=False):
            orbital = RadialFunction(radii, vector @ functions / math.sqrt(_STEP))
            found.append(Shell(degree, energy, orbital, q**2 / 2, vector**2))
    return sorted(found, key=lambda shell: shell.energy)
