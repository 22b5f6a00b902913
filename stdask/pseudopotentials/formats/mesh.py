"""From a potential on a file's own radial mesh to the even table of a Species."""

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.pseudopotentials import radial

# Quantum ESPRESSO takes every potential as −Z/r beyond this radius, to keep rounding noise out.
_USUAL_RANGE = 10.0
# Of r v + Z, per unit of Z: what counts as zero, and what may be left at the end of the mesh.
_NEGLIGIBLE = 2e-6
_LARGEST_REST = 2e-4
_DEEPEST = 1e3


def even_table(mesh: Array, potential: Array, valence: float, source: str) -> tuple[Array, Array]:
    """The shortest faithful table of v(r), in hartree and bohr."""
    _check(mesh, potential, valence)
    # Unlike v, this vanishes in the tail, where a logarithmic mesh is coarse.
    screening = mesh * potential + valence
    unsettled = mesh[np.abs(screening - screening[-1]) > _NEGLIGIBLE * valence].max(initial=0)
    end = min(max(unsettled + 2, _USUAL_RANGE), mesh[-1], radial.LONGEST_RANGE)
    radii = np.arange(0, end + 2, radial.STEP)
    inside = radii[1:] <= end
    even = np.append(_interpolate(mesh, potential, radii[:1]), -valence / radii[1:])
    even[1:] += inside * _interpolate(mesh, screening, radii[1:]) / radii[1:]
    form_factor = radial.to_form_factor(radii, even, valence, radial.VALENCE_WAVE_NUMBERS)
    return radial.shortest_table(radii, even, valence, form_factor, source)


def _check(mesh: Array, potential: Array, valence: float) -> None:
    if len(mesh) < 50 or not 0 <= mesh[0] < 0.05 or mesh[-1] < 1 or np.diff(mesh).min() <= 0:
        raise InputError("the radii must rise from zero to beyond the core, in 50 steps or more")
    if np.abs(potential).max() > _DEEPEST:
        raise InputError("the potential is singular; for a bare nucleus use gaussian_nuclei")
    charge = -mesh[-1] * potential[-1]
    if abs(charge - valence) > _LARGEST_REST * valence:
        raise InputError(
            f"the potential ends as {-charge:.5g}/r at {mesh[-1]:g} bohr, but the valence is "
            f"{valence:g}: the table is cut short, or in the wrong unit"
        )


def _interpolate(mesh: Array, values: Array, radii: Array) -> Array:
    """Lagrange's cubic through the four nearest points."""
    nearest = np.clip(np.searchsorted(mesh, radii) - 2, 0, len(mesh) - 4) + np.arange(4)[:, None]
    terms, nodes = values[nearest], mesh[nearest]
    for shift in (1, 2, 3):
        others = np.roll(nodes, shift, axis=0)
        terms *= (radii - others) / (nodes - others)
    return terms.sum(axis=0)
