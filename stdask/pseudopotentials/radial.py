"""Spherical ionic potentials between real and reciprocal space, and their shortest table.

The form factor of a potential with the tail −Z/r is v(q) + 4πZ/q², which is finite at q = 0.
"""

import math
import warnings

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError, StdaskWarning

# In bohr: the spacing of every radial table, and the greatest length of one.
STEP, LONGEST_RANGE = 0.01, 30.0
# The wave numbers that carry a valence density, per bohr.
VALENCE_WAVE_NUMBERS = np.linspace(0.0, 6.0, 121)
# The errors of v(q) at those q, in hartree bohr³, that are accepted, warned of and refused.
_TOLERANCE, _NOTICEABLE, _DAMAGED = 5e-4, 5e-3, 5e-2
# In bohr: the width over which a table joins −Z/r, and the step between the lengths that are tried.
_TAPER_WIDTH, _CANDIDATE_SPACING = 1.0, 0.25


def gaussian_coulomb(radii: Array, width: float) -> Array:
    """erf(r/(√2 w))/r, the potential of a Gaussian unit charge."""
    scale = math.sqrt(2) * width
    at_centre = 2 / (math.sqrt(math.pi) * scale)
    return np.array([math.erf(r / scale) / r if r else at_centre for r in radii.tolist()])


def smooth_step(x: Array) -> Array:
    """One below x = 0 and zero above x = 1, with two continuous derivatives."""
    x = np.clip(x, 0.0, 1.0)
    return 1 - x**3 * (10 - 15 * x + 6 * x**2)


def to_form_factor(radii: Array, potential: Array, valence: float, q: Array) -> Array:
    """4π ∫ (v + Z/r) sin(qr)/(qr) r² dr, over evenly spaced radii that start at zero."""
    return _integrate(_kernel(q, radii), radii, potential, valence)


def to_real_space(q: Array, potential: Array, valence: float) -> tuple[Array, Array]:
    """Radii and v(r), for v(q) at evenly spaced q from zero, and zero beyond them.

    The first entry of `potential` is not used: it has no weight in the integral.
    """
    length = 2 ** math.ceil(math.log2(max(2 * math.pi / (q[1] * STEP), 2 * len(q))))
    radii = 2 * math.pi / (length * q[1]) * np.arange(length // 2)
    radii = radii[radii <= LONGEST_RANGE]
    # Taking out the potential of a Gaussian charge leaves an integrand without a pole.
    width = 7 / q[-1]
    integrand = np.zeros(len(q))
    integrand[1:] = q[1:] * potential[1:]
    integrand[1:] += 4 * np.pi * valence * np.exp(-((q[1:] * width) ** 2) / 2) / q[1:]
    sines = -np.fft.rfft(integrand, length).imag[1 : len(radii)]
    short_range = np.append(q @ integrand, sines / radii[1:]) * q[1] / (2 * np.pi**2)
    return radii, short_range - valence * gaussian_coulomb(radii, width)


def shortest_table(
    radii: Array, potential: Array, valence: float, form_factor: Array, source: str
) -> tuple[Array, Array]:
    """The shortest table that joins −Z/r smoothly and still has the given form factor.

    `form_factor` belongs to the first of VALENCE_WAVE_NUMBERS; its value at zero is kept exactly.
    """
    kernel = _kernel(VALENCE_WAVE_NUMBERS[: len(form_factor)], radii)
    candidates = []
    for end in np.arange(2 * _TAPER_WIDTH, radii[-1], _CANDIDATE_SPACING):
        r = radii[: np.searchsorted(radii, end) + 1]
        kept = smooth_step((r - r[-1]) / _TAPER_WIDTH + 1)
        table = kept * potential[: len(r)] - (1 - kept) * valence / np.maximum(r, r[1])
        misfit = _integrate(kernel, r, table, valence) - form_factor
        # The integral of the lost tail goes back in, spread so widely that only small q see it.
        bump = (1 - (r / r[-1]) ** 2) ** 3
        bump_transform = _integrate(kernel, r, bump, 0.0)
        height = -misfit[0] / bump_transform[0]
        error = np.abs(misfit + height * bump_transform).max()
        table += height * bump
        if error <= _TOLERANCE:
            return r, table
        candidates.append((error, r, table))

    # The source is noisy, and a longer table would only follow its noise.
    noise = min(error for error, _, _ in candidates)
    if noise > _DAMAGED:
        raise InputError(
            f"the potential does not settle to −{valence:g}/r within {radii[-1]:.0f} bohr: "
            "the table is damaged, or too imprecise"
        )
    error, r, table = next(candidate for candidate in candidates if candidate[0] <= 2 * noise)
    if error > _NOTICEABLE:
        message = f"{source}: the table is noisy; v(q) is kept only to {error:.1g} hartree bohr³"
        warnings.warn(message, StdaskWarning, stacklevel=2)
    return r, table


def _kernel(q: Array, radii: Array) -> Array:
    return np.sinc(np.multiply.outer(q, radii) / np.pi)


def _integrate(kernel: Array, radii: Array, potential: Array, valence: float) -> Array:
    step = radii[1]
    integrand = radii * (radii * potential + valence)
    integrand[-1] /= 2
    # The trapezoid rule, with Euler and Maclaurin's correction for the slope Z at r = 0.
    return 4 * np.pi * step * (kernel[..., : len(radii)] @ integrand + valence * step / 12)
