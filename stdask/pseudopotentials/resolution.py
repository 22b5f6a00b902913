"""The grid spacing that an ion's potential needs.

The thresholds are set by how much the energy of a simple cubic crystal changes when its atoms move
from the grid's points to between them, for the built-in ions and those of the BLPS library.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stdask.pseudopotentials.atom_model import valence_wave_number
from stdask.pseudopotentials.radial import gaussian_coulomb
from stdask.pseudopotentials.species import Species

# The most of ∫ |v(q)|² d³q/(2π)³ that a grid may miss of an attractive core, in hartree² bohr³.
_WELL_POWER = 4e-5
# The largest transform, in bohr³, that a repulsive core's hole may have beyond the grid's reach.
_HOLE_TRANSFORM = 5e-3
# The time τ of the propagator, per hartree, and the width of the screening cloud, in bohr.
_TYPICAL_TIME, _SCREENING_WIDTH = 6 + 6j, 1.55
_POINTS_PER_FERMI_WAVE = 13


class Spacings(NamedTuple):
    """The grid spacings that a potential needs, in bohr: the default, and the limit of use."""

    good: float
    """Up to this spacing, a shift of the atoms changes the energy by ≤ 5e-4 hartree per atom."""
    coarsest: float
    """Beyond this spacing, such a shift changes the energy by over 5e-3 hartree per atom."""


def hardest_spacings(species: Sequence[Species]) -> tuple[Spacings, str] | None:
    """The finest spacings that any of these species needs, or None if there are no species.

    The string names the most demanding species for messages, as in "the potential of O".
    """
    if not species:
        return None
    needs = {ion.symbol: spacings_for(ion) for ion in species}
    hardest = min(needs, key=needs.__getitem__)
    coarsest = min(spacings.coarsest for spacings in needs.values())
    return Spacings(needs[hardest].good, coarsest), f"the potential of {hardest}"


def spacings_for(species: Species) -> Spacings:
    widest = 2 * math.pi / valence_wave_number(species) / _POINTS_PER_FERMI_WAVE
    if species.is_well:
        good = min(_spacing_of_well(species), widest)
        return Spacings(good, 1.3 * good)
    edge, good = _spacings_of_hole(species)
    return Spacings(min(good, widest), 1.5 * min(edge, widest))


def _spacing_of_well(species: Species) -> float:
    """The spacing for an attractive core, whose error is of second order in what a grid misses."""
    q = np.geomspace(2, 1000, 200)
    q = q[q < np.pi / species.radii[1] / 4]
    potential = species.form_factor(q) - 4 * np.pi * species.valence / q**2
    beyond = np.cumsum((potential**2 * q**2 * np.gradient(q))[::-1])[::-1] / (2 * np.pi**2)
    return math.pi / float(np.interp(-math.log(_WELL_POWER), -np.log(beyond + 1e-300), q))


def _spacings_of_hole(species: Species) -> tuple[float, float]:
    """Two spacings for a repulsive core, which cuts a hole into exp(−τV/2) however hard it is.

    The first resolves the hole's edge. The second allows for each valence electron feeling it.
    """
    r, q = species.radii, np.arange(3, 40, 0.25)
    screened = species.potential + species.valence * gaussian_coulomb(r, _SCREENING_WIDTH)
    source = np.exp(-_TYPICAL_TIME / 2 * (screened - screened.min()))
    shells = 4 * np.pi * r[1] * r**2 * (source - source[-1])
    transform = np.abs(np.sinc(np.outer(q, r) / np.pi) @ shells)

    def spacing(weight: float) -> float:
        return 2 * math.pi / float(q[weight * transform > _HOLE_TRANSFORM].max(initial=q[0]))

    return spacing(1), spacing(species.valence)
