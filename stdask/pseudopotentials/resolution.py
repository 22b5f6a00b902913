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

_WELL_POWER = 4e-5
_HOLE_TRANSFORM = 5e-3
_TYPICAL_TIME = 6 + 6j
_SCREENING_WIDTH = 1.55
_POINTS_PER_FERMI_WAVE = 13


class Spacings(NamedTuple):
    """The grid spacings that a potential needs, in bohr: the default, and the limit of use."""

    good: float
    """A shift of the atoms changes the energy by about 5e-4 hartree per atom at most."""
    coarsest: float
    """Beyond this, by ten times that."""


def hardest_spacings(species: Sequence[Species]) -> tuple[Spacings, str] | None:
    """Those that serve all of these, and what needs them."""
    if not species:
        return None
    needs = {one.symbol: spacings_for(one) for one in species}
    hardest = min(needs, key=needs.__getitem__)
    coarsest = min(one.coarsest for one in needs.values())
    return Spacings(needs[hardest].good, coarsest), f"the potential of {hardest}"


def spacings_for(species: Species) -> Spacings:
    widest = 2 * math.pi / valence_wave_number(species) / _POINTS_PER_FERMI_WAVE
    if species.potential.argmin() == 0:
        good = min(_spacing_of_well(species), widest)
        return Spacings(good, 1.3 * good)
    edge, good = _spacings_of_hole(species)
    return Spacings(min(good, widest), 1.5 * min(edge, widest))


def _spacing_of_well(species: Species) -> float:
    """Electrons follow an attractive core, in second order of what the grid cannot hold of it."""
    q = np.geomspace(2, 1000, 200)
    q = q[q < np.pi / species.radii[1] / 4]
    potential = species.form_factor(q) - 4 * np.pi * species.valence / q**2
    beyond = np.cumsum((potential**2 * q**2 * np.gradient(q))[::-1])[::-1] / (2 * np.pi**2)
    return math.pi / float(np.interp(-math.log(_WELL_POWER), -np.log(beyond + 1e-300), q))


def _spacings_of_hole(species: Species) -> tuple[float, float]:
    """A repulsive core cuts a hole into exp(−τV/2), however hard it is. Its edge must not alias.

    The first spacing resolves the edge. The second allows for each valence electron feeling it.
    """
    r, q = species.radii, np.arange(3, 40, 0.25)
    screened = species.potential + species.valence * gaussian_coulomb(r, _SCREENING_WIDTH)
    source = np.exp(-_TYPICAL_TIME / 2 * (screened - screened.min()))
    shells = 4 * np.pi * r[1] * r**2 * (source - source[-1])
    transform = np.abs(np.sinc(np.outer(q, r) / np.pi) @ shells)

    def spacing(weight: float) -> float:
        return 2 * math.pi / float(q[weight * transform > _HOLE_TRANSFORM].max(initial=q[0]))

    return spacing(1), spacing(species.valence)
