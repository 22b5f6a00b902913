"""Radial functions without the short waves that a mesh would alias, so that it has no egg-box."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import erfc

from stdask.arrays import Array
from stdask.orbitals.harmonics import bessel_kernel
from stdask.pseudopotentials import radial
from stdask.pseudopotentials.species import Projector, RadialFunction, Species

# Over the filter's width in q: how far it spreads a function, down to 1e-5.
_SPREAD = 6.8
_RADIAL_STEP = 0.01
# Between coarser points, the slope of a semicore potential would ripple by 1e-3 eV/Å.
_POTENTIAL_STEP = 0.004
_MOST_GROWTH = 14


class Filter(NamedTuple):
    """A smooth step down in q, whose centre and width are over the grid's highest wave number."""

    spacing: float
    edge: float = 1.1
    width: float = 0.15

    def samples(self) -> tuple[Array, Array]:
        """Wave numbers up to its end, and the share of each that is kept."""
        q = np.linspace(0, (self.edge + 4 * self.width) * math.pi / self.spacing, 700)
        return q, erfc((q * self.spacing / math.pi - self.edge) / self.width) / 2

    @property
    def spread(self) -> float:
        return _SPREAD * self.spacing / (self.width * math.pi)


def band_limited(species: Species, local: Filter, of_core: Filter | None = None) -> Species:
    """The local potential and the core, with what their grids cannot hold faded out."""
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
    """It ends smoothly at the last radius, and keeps its integral."""
    values = bessel_kernel(0, radii, q) @ transform / (2 * np.pi) ** 3
    values *= radial.smooth_step(radii - radii[-1] + 1)
    bump, [shells] = (1 - (radii / radii[-1]) ** 2) ** 3, bessel_kernel(0, np.zeros(1), radii)
    return values + bump * (transform[0] - shells @ values) / (shells @ bump)


def confined(
    projectors: tuple[Projector, ...], kept: float, aliased: float, tolerance: float
) -> list[RadialFunction]:
    """Each β(r)/r^l of the shortest range that has β(q) up to `kept`, and none beyond `aliased`.

    The waves between act on no orbital, and are free to cancel the tail: King-Smith, Payne and Lin,
    Phys. Rev. B 44, 13063 (1991). `tolerance` bounds the relative error of the whole operator.
    """
    q = np.linspace(0, 2 * aliased, 400)
    passed = q <= kept
    # Left quite free, the waves between would grow until rounding shows.
    free = ~passed & (q < aliased)
    measure = (q + q[1]) * np.where(free, tolerance, 1)
    wanted = [
        measure
        * passed
        * (bessel_kernel(one.angular_momentum, q, one.beta.radii) @ one.beta.values)
        for one in projectors
    ]
    strengths = np.abs([one.strength for one in projectors]) * np.linalg.norm(wanted, axis=1)
    size = strengths @ np.linalg.norm(wanted, axis=1)
    radius = 0.8 * max(one.beta.radius for one in projectors)
    for _ in range(_MOST_GROWTH):
        radii = np.linspace(0, radius, math.ceil(radius / _RADIAL_STEP))
        orders, x = np.arange(math.ceil(aliased * radius / math.pi) + 3), radii[:, None] / radius
        basis = np.cos(np.pi * orders * x) * (1 - x**2) ** 2
        matrices = {
            degree: measure[:, None] * (bessel_kernel(degree, q, radii) * radii**degree) @ basis
            for degree in {one.angular_momentum for one in projectors}
        }
        functions, misfits = [], []
        for one, target in zip(projectors, wanted, strict=True):
            matrix = matrices[one.angular_momentum]
            coefficients = np.linalg.lstsq(matrix, target, rcond=1e-7)[0]
            functions.append(RadialFunction(radii, basis @ coefficients))
            misfits.append(np.linalg.norm(matrix @ coefficients - target))
        if strengths @ misfits <= tolerance * size:
            break
        radius += 1.2 / kept
    return functions
