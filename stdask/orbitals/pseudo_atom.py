"""The free pseudo-atom, whose orbitals give a default cutoff and a start for the eigensolver."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import spherical_jn

from stdask.arrays import Array
from stdask.orbitals.harmonics import bessel_zeros
from stdask.pseudopotentials.neutral_atom import neutral_potential
from stdask.pseudopotentials.species import Projector, RadialFunction, Species

# The default cutoff leaves this error in the free atom's energy, in hartree: 4 meV.
_ENERGY_ERROR = 1.5e-4
_LOWEST, _HIGHEST = 6, 400  # the range of default cutoffs, in hartree
_RADIUS, _STEP = 9.0, 0.02  # the hard sphere round the atom, and its radial step, in bohr
# The start has at least this many orbitals for each valence electron.
_ORBITALS_PER_ELECTRON = 0.65


@dataclass(frozen=True, eq=False)
class FreeShell:
    """A radial eigenfunction of the free atom in a hard sphere, as a sum of Bessel functions."""

    degree: int
    energy: float
    orbital: RadialFunction
    kinetic: Array
    """The kinetic energy of each Bessel function."""
    shares: Array
    """Each Bessel function's share of the norm."""


def default_cutoff(species: Species) -> float:
    """The file's plane-wave cutoff, or else the one above which the atom has little kinetic energy.

    That kinetic energy is about the total's error: Rappe et al., Phys. Rev. B 41, 1227 (1990).
    """
    if species.cutoff:
        return species.cutoff
    cutoffs = np.arange(_LOWEST, _HIGHEST)
    errors = np.zeros(len(cutoffs))
    for shell, electrons in filled_shells(species, species.valence):
        beyond = np.cumsum((shell.shares * shell.kinetic)[::-1])[::-1]
        errors += electrons * np.interp(cutoffs, shell.kinetic, beyond)
    return float(cutoffs[errors > _ENERGY_ERROR].max(initial=_LOWEST - 1) + 1)


def filled_shells(species: Species, electrons: float) -> Iterator[tuple[FreeShell, float]]:
    """The free atom's shells, each with its share of so many electrons, lowest first."""
    for shell in shells(species):
        yield shell, (held := min(4 * shell.degree + 2, electrons))
        electrons -= held


def starting_orbitals(species: Species) -> tuple[Projector, ...]:
    """The free atom's lowest shells, as projectors, from which the eigensolver starts."""
    chosen: list[Projector] = []
    for shell in shells(species):
        orbitals = sum(2 * projector.angular_momentum + 1 for projector in chosen)
        if orbitals < _ORBITALS_PER_ELECTRON * species.valence:
            chosen.append(Projector(shell.degree, 1.0, shell.orbital))
    return tuple(chosen)


@lru_cache(maxsize=32)
def shells(species: Species) -> list[FreeShell]:
    """The free atom's shells up to l = 3, lowest first, in the potential of its guessed density."""
    radii = np.arange(0, _RADIUS + _STEP / 2, _STEP)
    potential, levels = neutral_potential(species, _RADIUS, 0.0)(radii), []
    count = math.ceil(math.sqrt(3 * (species.cutoff or _HIGHEST) + 50) * _RADIUS / math.pi)
    for degree in range(4):
        q = bessel_zeros(degree, count) / _RADIUS
        functions = spherical_jn(degree, np.outer(q, radii))
        functions /= np.linalg.norm(radii * functions, axis=1, keepdims=True)
        matrix = np.diag(q**2 / 2) + (functions * radii**2 * potential) @ functions.T
        for projector in species.projectors:
            if projector.angular_momentum == degree:
                overlap = functions @ (radii**2 * projector.beta(radii))
                matrix += projector.strength * _STEP * np.outer(overlap, overlap)
        energies, vectors = np.linalg.eigh(matrix)
        for energy, vector in zip(energies[:4], vectors.T, strict=False):
            orbital = RadialFunction(radii, vector @ functions / math.sqrt(_STEP))
            levels.append(FreeShell(degree, energy, orbital, q**2 / 2, vector**2))
    return sorted(levels, key=lambda shell: shell.energy)
