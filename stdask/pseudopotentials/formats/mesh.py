"""From functions on a file's own radial mesh to the evenly spaced tables of a Species."""

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.pseudopotentials import radial
from stdask.pseudopotentials.species import RadialFunction

# Quantum ESPRESSO takes every potential as −Z/r beyond this many bohr, to keep rounding noise out.
USUAL_RANGE = 10.0
# (r v + Z)/Z counts as zero below the first value, and must end below the second.
_NEGLIGIBLE, _LARGEST_REST = 2e-6, 2e-4
# A potential that exceeds so many hartree is taken for that of a bare nucleus.
_DEEPEST = 1e3
# A tail is dropped if ∫ |v + Z/r| d³r over it is below this, in hartree bohr³. That is 0.1 meV per
# atom at the valence density of copper.
_NEGLIGIBLE_TAIL = 1.5e-5


def check(mesh: Array, potential: Array) -> None:
    if len(mesh) < 50 or not 0 <= mesh[0] < 0.05 or mesh[-1] < 1 or np.diff(mesh).min() <= 0:
        raise InputError("the radii must rise from zero to beyond the core, in 50 steps or more")
    if np.abs(potential).max() > _DEEPEST:
        raise InputError("the potential is singular; for a bare nucleus use gaussian_nuclei")


def even_radii(end: float) -> Array:
    return radial.STEP * np.arange(round(end / radial.STEP) + 1)


def resample(mesh: Array, values: Array, end: float) -> RadialFunction:
    """A function at evenly spaced r up to `end`. A file's value at r = 0, often 0/0, is unused."""
    radii = even_radii(end)
    even = _interpolate(mesh[mesh > 0], values[mesh > 0], radii[1:])
    at_zero = (15 * even[0] - 6 * even[1] + even[2]) / 10
    return RadialFunction(radii, np.append(at_zero, even))


def exact_table(mesh: Array, potential: Array, valence: float) -> tuple[Array, Array]:
    """Radii and v(r), just as far out as pw.x integrates, so that v(q) agrees at every q.

    Even the rounding noise in a tail is worth some meV per atom where semicore shells make the
    valence density high.
    """
    # Simpson's rule takes pw.x to an odd number of points.
    last = min(int(np.searchsorted(mesh, USUAL_RANGE, side="right")), len(mesh) - 1) // 2 * 2
    screening = mesh * potential + valence
    settled = last // 2 + int(np.abs(screening[last // 2 :]).argmin())
    _check_tail(mesh[settled], potential[settled], valence)
    radii = even_radii(mesh[last] if mesh[-1] > USUAL_RANGE else mesh[-1])
    even = _interpolate(mesh, screening, radii)
    beyond = 4 * np.pi * radial.STEP * np.cumsum(np.abs(radii * even)[::-1])[::-1]
    size = np.count_nonzero(beyond > _NEGLIGIBLE_TAIL) + 1
    inner = resample(mesh, potential, 1.0).values
    table = np.append(inner, (even - valence)[len(inner) :] / radii[len(inner) :])
    return radii[:size], table[:size]


def short_table(mesh: Array, potential: Array, valence: float, source: str) -> tuple[Array, Array]:
    """The shortest table of v(r) that keeps v(q) where a smooth valence density sees it."""
    _check_tail(mesh[-1], potential[-1], valence)
    # Unlike v, this vanishes in the tail, where a logarithmic mesh is coarse.
    screening = mesh * potential + valence
    unsettled = mesh[np.abs(screening - screening[-1]) > _NEGLIGIBLE * valence].max(initial=0)
    end = min(max(unsettled + 2, USUAL_RANGE), mesh[-1], radial.LONGEST_RANGE)
    radii = np.arange(0, end + 2, radial.STEP)
    inside = radii[1:] <= end
    even = np.append(_interpolate(mesh, potential, radii[:1], points=4), -valence / radii[1:])
    even[1:] += inside * _interpolate(mesh, screening, radii[1:], points=4) / radii[1:]
    form_factor = radial.to_form_factor(radii, even, valence, radial.VALENCE_WAVE_NUMBERS)
    return radial.shortest_table(radii, even, valence, form_factor, source)


def _check_tail(radius: float, potential: float, valence: float) -> None:
    charge = -radius * potential
    if abs(charge - valence) > _LARGEST_REST * valence:
        raise InputError(
            f"the potential ends as {-charge:.5g}/r at {radius:g} bohr, but the valence is "
            f"{valence:g}: the table is cut short, or in the wrong unit"
        )


def _interpolate(mesh: Array, values: Array, radii: Array, points: int = 6) -> Array:
    """Lagrange's polynomial through the nearest points."""
    first = np.clip(np.searchsorted(mesh, radii) - points // 2, 0, len(mesh) - points)
    nearest = first + np.arange(points)[:, None]
    terms, nodes = values[nearest], mesh[nearest]
    for shift in range(1, points):
        others = np.roll(nodes, shift, axis=0)
        terms *= (radii - others) / (nodes - others)
    return terms.sum(axis=0)
