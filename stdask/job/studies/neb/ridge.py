"""The test of whether a climbing image lies on a ridge, from which a lower path leads sideways.

Forces keep any symmetry that a path starts with. A straight hop over the top of an atom would thus
converge, to a barrier that is too high.
"""

from collections.abc import Callable

import numpy as np
from ase.units import Bohr, Hartree

from stdask.arrays import Array
from stdask.job.stepping.optimiser import longest_row
from stdask.job.studies.neb.band import Band, with_moves
from stdask.job.studies.neb.freedom import ImageFreedom

PROBES = 6
"""The most displaced structures that one test solves."""
# In bohr: the farthest that an atom moves in a probe, 0.05 Å, and in a step off the ridge, 0.3 Å.
_PROBE, _SIDESTEP = 0.05 / Bohr, 0.3 / Bohr
# A curvature above this, −0.1 eV/Å², may be the forces' noise.
_LEAST_CURVATURE = -0.1 * Bohr**2 / Hartree
# A direction that keeps less than this share of its length holds nothing new.
_EXHAUSTED = 1e-3


def off_the_ridge(
    band: Band, top: int, freedom: ImageFreedom, forces_at: Callable[[Array], Array]
) -> Array | None:
    """The images after a step down from the ridge, or None if the image `top` is on none."""
    if (direction := _way_down(band, top, freedom, forces_at)) is None:
        return None
    if np.vdot(direction, band.forces[top]) < 0:
        direction = -direction
    count = len(band.positions)
    shares = np.interp(range(1, count - 1), [0, top, count - 1], [0, 1, 0])
    moves = np.multiply.outer(shares, direction * _SIDESTEP / longest_row(direction))
    return with_moves(band.positions, moves, freedom)


def _way_down(
    band: Band, top: int, freedom: ImageFreedom, forces_at: Callable[[Array], Array]
) -> Array | None:
    """A direction across the path in which the energy curves down, by Lanczos's method."""
    centre = band.positions[top]
    pull = freedom.free_part(centre, band.forces[top])
    tangent = freedom.free_part(centre, band.positions[top + 1] - band.positions[top - 1])
    known, responses = [tangent / np.linalg.norm(tangent)], []
    # A random direction has no symmetry. It is largest on the atoms that travel.
    trial = np.random.default_rng(0).normal(size=centre.shape)
    trial *= np.linalg.norm(tangent, axis=1, keepdims=True)
    for _ in range(PROBES):
        length, trial = np.linalg.norm(trial), freedom.free_part(centre, trial)
        for direction in known:
            trial = trial - direction * np.vdot(direction, trial)
        if np.linalg.norm(trial) <= _EXHAUSTED * length:
            break
        known.append(trial / np.linalg.norm(trial))
        step = _PROBE / longest_row(known[-1])
        probe = freedom.moved(centre, step * known[-1])
        responses.append(trial := (pull - freedom.free_part(probe, forces_at(probe))) / step)
        hessian = np.einsum("iax,jax->ij", known[1:], responses)
        curvatures, mixtures = np.linalg.eigh((hessian + hessian.T) / 2)
        if curvatures[0] < _LEAST_CURVATURE:
            return np.tensordot(mixtures[:, 0], known[1:], axes=1)
    return None
