"""The local potential of an ion together with its own electrons."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from stdask.pseudopotentials.atom_model import guess_density
from stdask.pseudopotentials.radial import STEP, smooth_step
from stdask.pseudopotentials.species import RadialFunction, Species

BONDING_DENSITY = 0.02
"""Roughly the density that an atom's neighbours add to its own, in electrons per bohr³."""
# In bohr: how far the atom's density is integrated, and the width over which the result fades out.
_LONGEST, _TAPER = 12.0, 1.5


def neutral_potential(species: Species, radius: float, background: float) -> RadialFunction:
    """v = v_ion + V_H + V_x of a guessed atom in a uniform `background`, faded out at `radius`.

    A change δn of the density, once the loop has screened it, gives the force ∫ δn ∇v.
    """
    radii = np.arange(0, _LONGEST, STEP)
    inverse = 1 / np.maximum(radii, STEP)
    local = species.local_part(radii)
    density = np.maximum(guess_density(species, radii), 0)
    within, moment = (
        cumulative_trapezoid(4 * np.pi * radii**power * density, radii, initial=0)
        for power in (2, 1)
    )
    if species.core_density:
        density = density + np.maximum(species.core_density(radii), 0)
    exchange = np.cbrt(3 / np.pi * background) - np.cbrt(3 / np.pi * (density + background))
    values = local + within * inverse + moment[-1] - moment + exchange
    values *= smooth_step((radii - radius) / min(_TAPER, radius / 2) + 1)
    return RadialFunction(radii[radii <= radius], values[radii <= radius])
