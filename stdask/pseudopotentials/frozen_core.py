"""The temperature up to which the core of a pseudopotential stays frozen.

No file states its core's levels, so they are those of the free atom with all its electrons, in
the LDA with exchange alone. The valence says which shells the core has.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers

from stdask.arrays import Array
from stdask.pseudopotentials.species import Species

# A core is frozen while its highest level lies this many k_B T below the atom's highest. That
# level then lacks about exp(−6), or 0.25%, of its electrons.
_LEAST_DEPTH = 6.0
# The radial grid is even in ln r. These are its step, and its ends in bohr.
_STEP, _INNERMOST, _OUTERMOST = 0.03, 1e-5, 30.0
# Mixing in this share of each new potential, so many times, settles the levels to a few meV.
_MIXING, _ITERATIONS = 0.35, 30


class Subshell(NamedTuple):
    """The quantum numbers n and l of a shell of a free atom."""

    principal: int
    degree: int

    def __str__(self) -> str:
        return f"{self.principal}{'spdf'[self.degree]}"


class FrozenCore(NamedTuple):
    """The highest shell of a core, and the k_B T in hartree up to which it stays full."""

    shell: Subshell
    highest_temperature: float


def frozen_core(species: Species) -> FrozenCore | None:
    """The limit of this ion's core, or None if it has all its electrons."""
    number = atomic_numbers[species.symbol]
    core, left = [], round(number - species.valence)
    for shell, electrons in sorted(_configuration(number).items()):
        # An f shell may be partly frozen. The s shell of Cu, Ag or Au, by Madelung's rule, is not.
        if left >= electrons or (left > 0 and shell.degree > 0):
            core.append(shell)
        left -= electrons
    if not core:
        return None
    levels = atomic_levels(number)
    highest = max(core, key=levels.__getitem__)
    return FrozenCore(highest, (max(levels.values()) - levels[highest]) / _LEAST_DEPTH)


@cache
def atomic_levels(number: int) -> dict[Subshell, float]:
    """The occupied levels of the spherical atom of this atomic number, in hartree."""
    radii = np.exp(np.arange(np.log(_INNERMOST), np.log(_OUTERMOST), _STEP))
    configuration, levels = _configuration(number), {}
    # The first guess screens the nucleus within the length of Thomas and Fermi.
    potential = -(1 + (number - 1) / (1 + 0.6 * np.cbrt(number) * radii) ** 2) / radii
    for _ in range(_ITERATIONS):
        charges = np.zeros_like(radii)
        for shell, electrons in configuration.items():
            levels[shell], shares = _level(shell, radii, potential)
            charges += electrons * shares
        inner, outer = np.cumsum(charges), np.cumsum((charges / radii)[::-1])[::-1]
        hartree = (inner - charges) / radii + outer
        exchange = -np.cbrt(3 / np.pi * charges / (4 * np.pi * radii**3 * _STEP))
        potential += _MIXING * (hartree + exchange - number / radii - potential)
    return levels


def _configuration(number: int) -> dict[Subshell, int]:
    """The electrons in each occupied shell, by Madelung's rule."""
    shells = (Subshell(n, degree) for n in range(1, 8) for degree in range(min(n, 4)))
    configuration, left = {}, number
    for shell in sorted(shells, key=lambda shell: (sum(shell), shell.principal)):
        if left:
            configuration[shell] = min(left, 4 * shell.degree + 2)
            left -= configuration[shell]
    return configuration


def _level(shell: Subshell, radii: Array, potential: Array) -> tuple[float, Array]:
    """A shell's energy, and the share of its charge at each radius.

    With x = ln r and u = √r y, the radial equation is −y″/2 + (l + ½)² y/2 + r² V y = ε r² y.
    It is solved for r y, which makes its differences a symmetric matrix.
    """
    from scipy.linalg import eigh_tridiagonal

    diagonal = (1 / _STEP**2 + (shell.degree + 0.5) ** 2 / 2) / radii**2 + potential
    beside = -1 / (2 * _STEP**2 * radii[:-1] * radii[1:])
    nodes = shell.principal - shell.degree - 1
    energies, vectors = eigh_tridiagonal(
        diagonal, beside, select="i", select_range=(nodes, nodes), tol=1e-7
    )
    return float(energies[0]), vectors[:, 0] ** 2
