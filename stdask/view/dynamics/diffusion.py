"""The mean square displacement, and from its slope the diffusion coefficient: ⟨|Δr|²⟩ = 2 d D t."""

from dataclasses import dataclass

import numpy as np
from ase.units import Bohr
from scipy import fft

from stdask.arrays import Array

# The line is fitted between these shares of the trajectory's length. Shorter times are ballistic,
# and longer ones have few origins.
_FIT_FROM, _FIT_TO = 0.1, 0.3
# Motion is diffusive if the curve grows as a power of time in this range, and has reached 1 Å²,
# which is beyond the vibration of any solid.
_POWERS, _LEAST_SQUARE = (0.7, 1.3), 1 / Bohr**2
_ATOMS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class MeanSquares:
    """The mean square displacement of some atoms, against the time between two frames."""

    squares: Array
    fitted: slice
    """The part of `squares` that gives the coefficient."""
    coefficient: float | None
    """The diffusion coefficient, or None if the motion is not diffusive within the trajectory."""
    error: float | None
    """The standard error of the coefficient from its spread among the atoms, if there are two."""

    @classmethod
    def of(cls, paths: Array, interval: float) -> "MeanSquares":
        """From unwrapped positions by frame, atom and component, `interval` apart in time."""
        frames, atoms, dimension = paths.shape
        starts = range(0, atoms, _ATOMS_AT_ONCE)
        by_atom = np.hstack([_squares(paths[:, i : i + _ATOMS_AT_ONCE]) for i in starts])
        squares = by_atom.mean(axis=1)
        fitted = slice(max(1, round(_FIT_FROM * frames)), round(_FIT_TO * frames) + 1)
        times, part = interval * np.arange(frames)[fitted], squares[fitted]
        if len(times) < 2 or part[-1] < _LEAST_SQUARE or part.min() <= 0:
            return cls(squares, fitted, None, None)
        if not _POWERS[0] <= np.polyfit(np.log(times), np.log(part), 1)[0] <= _POWERS[1]:
            return cls(squares, fitted, None, None)
        coefficients = np.polyfit(times, by_atom[fitted], 1)[0] / (2 * dimension)
        error = coefficients.std(ddof=1) / np.sqrt(atoms) if atoms > 1 else None
        return cls(squares, fitted, coefficients.mean(), error)


def without_dilation(positions: Array, cells: Array) -> Array:
    """The atoms' own paths from the origin, without the motion that a changing cell lends them.

    An atom that has left the cell would otherwise swing with it, the more the farther it is.
    """
    moves = np.diff(positions @ np.linalg.inv(cells), axis=0) @ ((cells[1:] + cells[:-1]) / 2)
    return np.concatenate([np.zeros_like(positions[:1]), moves.cumsum(axis=0)])


def _squares(paths: Array) -> Array:
    """By lag and atom: |r(t + lag) − r(t)|², averaged over all origins t by Fourier transforms."""
    frames, paths = len(paths), paths - paths.mean(axis=0)
    length = fft.next_fast_len(2 * frames, real=True)
    power = (np.abs(fft.rfft(paths, length, axis=0)) ** 2).sum(axis=2)
    products = fft.irfft(power, length, axis=0)[:frames]
    norms = (paths**2).sum(axis=2)
    both_ends = (norms.cumsum(axis=0) + norms[::-1].cumsum(axis=0))[::-1]
    return np.maximum(both_ends - 2 * products, 0) / np.arange(frames, 0, -1)[:, None]
