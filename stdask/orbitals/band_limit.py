"""Radial functions without the short waves that a grid would alias into an egg-box error."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import erfc

from stdask.arrays import Array
from stdask.orbitals.harmonics import bessel_kernel
from stdask.pseudopotentials import radial
from stdask.pseudopotentials.species import Projector, RadialFunction, Species

# A filter of width Δq spreads a function by this over Δq, down to 1e-5 of its size.
_SPREAD = 6.8
_RADIAL_STEP = 0.01  # the projectors' step, in bohr
# The potential's step, in bohr. A coarser one makes a semicore slope ripple by 1e-3 eV/Å.
_POTENTIAL_STEP = 0.004
_MOST_GROWTH = 14  # how many ranges `confined` tries


class BandFilter(NamedTuple):
    """A smooth low-pass filter in q. `edge` and `width` are in units of π/spacing."""

    spacing: float
    edge: float = 1.1
    width: float = 0.15

    def samples(self) -> tuple[Array, Array]:
        """Wave numbers up to where the filter ends, and the share of each that it keeps."""
        q = np.linspace(0, (self.edge + 4 * self.width) * math.pi / self.spacing, 700)
        return q, erfc((q * self.spacing / math.pi - self.edge) / self.width) / 2

    @property
    def spread(self) -> float:
        return _SPREAD * self.spacing / (self.width * math.pi)


@lru_cache(maxsize=16)
def band_limited(species: Species, local: BandFilter, of_core: BandFilter | None = None) -> Species:
    """The species with its potential filtered by `local`; its core charge by `of_core` if given."""
    q, kept = local.samples()
    # Without the potential of a Gaussian charge, v is short-ranged and has no pole.
    width, pole = 1.8 * local.spacing, 4 * np.pi * species.valence / np.maximum(q, 1e-4) ** 2
    short = species.form_factor(q) + pole * np.expm1(-((np.maximum(q, 1e-4) * width) ** 2) / 2)
    radii = np.arange(0, max(species.radii[-1] + 1, local.spread + 2, 6.2 * width), _POTENTIAL_STEP)
    potential = _in_real_space(q, short * kept, radii)
    potential -= species.valence * radial.gaussian_coulomb(radii, width)

    core, of_core = species.core_density, of_core or local
    if core:
        q, kept = of_core.samples()
        transform = bessel_kernel(0, q, core.radii) @ core.values
        shorter = radii[radii <= max(core.radius, of_core.spread + 1)]
        core = RadialFunction(shorter, _in_real_space(q, transform * kept, shorter))
    return replace(species, radii=radii, potential=potential, core_density=core)


def _in_real_space(q: Array, transform: Array, radii: Array) -> Array:
    """The radial function of a transform, brought smoothly to zero with its integral kept."""
    values = bessel_kernel(0, radii, q) @ transform / (2 * np.pi) ** 3
    values *= radial.smooth_step(radii - radii[-1] + 1)
    bump, [shells] = (1 - (radii / radii[-1]) ** 2) ** 3, bessel_kernel(0, np.zeros(1), radii)
    return values + bump * (transform[0] - shells @ values) / (shells @ bump)


def confined(
    projectors: tuple[Projector, ...], kept: float, aliased: float, tolerance: float
) -> list[RadialFunction]:
    """Each projector's β(r)/r^l, made short, with β(q) exact to `kept` and zero beyond `aliased`.

    The waves between act on no orbital, and are free to cancel the tail: King-Smith, Payne and Lin,
    Phys. Rev. B 44, 13063 (1991). `tolerance` bounds the relative error of the whole operator.
    """
    q = np.linspace(0, 2 * aliased, 400)
    passed = q <= kept
    # Left quite free, the waves between would grow until rounding shows.
    free = ~passed & (q < aliased)
    measure = (q + q[1]) * np.where(free, tolerance, 1)
    wanted = []
    for projector in projectors:
        kernel = bessel_kernel(projector.angular_momentum, q, projector.beta.radii)
        wanted.append(measure * passed * (kernel @ projector.beta.values))
    norms = np.linalg.norm(wanted, axis=1)
    strengths = np.abs([projector.strength for projector in projectors]) * norms
    size = strengths @ norms
    radius = 0.8 * max(projector.beta.radius for projector in projectors)
    for _ in range(_MOST_GROWTH):
        radii = np.linspace(0, radius, math.ceil(radius / _RADIAL_STEP))
        orders, x = np.arange(math.ceil(aliased * radius / math.pi) + 3), radii[:, None] / radius
        basis = np.cos(np.pi * orders * x) * (1 - x**2) ** 2
        matrices = {
            degree: measure[:, None] * (bessel_kernel(degree, q, radii) * radii**degree) @ basis
            for degree in {projector.angular_momentum for projector in projectors}
        }
        functions, misfits = [], []
        for projector, target in zip(projectors, wanted, strict=True):
            matrix = matrices[projector.angular_momentum]
            coefficients = np.linalg.lstsq(matrix, target, rcond=1e-7)[0]
            functions.append(RadialFunction(radii, basis @ coefficients))
            misfits.append(np.linalg.norm(matrix @ coefficients - target))
        if strengths @ misfits <= tolerance * size:
            break
        radius += 1.2 / kept
    return functions
