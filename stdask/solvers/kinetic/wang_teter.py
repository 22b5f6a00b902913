"""The functional of Wang and Teter, Phys. Rev. B 45, 13196 (1992).

T_P = ∫ a K ∗ a, with a = n^(5/6). The kernel holds the Thomas–Fermi energy too, and gives the
uniform gas of the cell's mean density Lindhard's response F:

    K(q) = C [1 + ⅘ (1/F(η) − 3η² − 1)], where η = q/2k_F.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from stdask.arrays import Array, Region
from stdask.compiled import compiled
from stdask.parallel.field import Field, integral
from stdask.parallel.lazy import Lazy
from stdask.parallel.spectral import GridSpectrum
from stdask.solvers.kinetic.weizsaecker import THOMAS_FERMI, WeizsaeckerAndPauli, two_thirds
from stdask.terms import isotropic_stress
from stdask.terms.kernel_stress import kernel_stress, slope_of

# Beyond this η², the closed form loses more digits than the series.
_SERIES_FROM = 400.0


class WangTeter(WeizsaeckerAndPauli):
    """The Wang–Teter functional, for bulk metals whose density stays near its mean."""

    coarseness, seconds_per_point, bytes_per_point = 1.4, 1.3e-7, 35
    is_for_bulk = True

    def pauli(self, root: Field) -> tuple[Lazy, Field]:
        powers = root.map(two_thirds)
        source = root.map(_source, powers)
        convolved = self.spectrum.convolve(source, self.kernel)
        energy = integral([source], [convolved], self.grid.point_volume)
        return energy, convolved.map(_slope, powers, root)

    def pauli_stress(self, root: Field) -> list[Lazy]:
        """The stress of T_P. As k_F follows the volume, a uniform dilation changes no η."""
        waves = self.spectrum.transform(root.map(_source, root.map(two_thirds)))
        slope = partial(_kernel_slope, wave_number=self.wave_number)
        of_kernel = Lazy(_traceless, kernel_stress(waves, waves, self.spectrum, slope, 1.0))
        return [of_kernel, isotropic_stress(self.pauli(root)[0], -2 / 3, self.grid)]

    def pauli_density(self, root: Field) -> Field:
        source = root.map(_source, root.map(two_thirds))
        return self.spectrum.convolve(source, self.kernel).map(np.multiply, source)

    @staticmethod
    def stiffness(q_squared: Array, wave_number: float) -> Array:
        return q_squared / 2 + 2 / 3 * wave_number**2 * _pauli_response(q_squared, wave_number)

    @property
    def wave_number(self) -> float:
        return (3 * math.pi**2 * self.particles / self.grid.volume) ** (1 / 3)

    @cached_property
    def kernel(self) -> Field:
        return self.spectrum.multiplier(_kernel, self.wave_number, dtype=self.dtype)

    @property
    def constants(self) -> Sequence[Field]:
        return [*super().constants, self.kernel]


def _pauli_response(q_squared: Array, wave_number: float) -> Array:
    """1/F − 3η², for F = ½ + (1 − η²)/4η · ln|(1 + η)/(1 − η)|."""
    squares = np.divide(q_squared, (2 * wave_number) ** 2, order="C")
    _to_response(squares.ravel())
    return squares


@compiled(error_model="numpy")
def _to_response(squares: Array) -> None:
    for index, square in enumerate(squares):
        if square < _SERIES_FROM:
            eta = max(math.sqrt(square), 1e-7)
            logarithm = math.log((1 + eta) / max(abs(1 - eta), 1e-15))
            squares[index] = 1 / (0.5 + (1 - square) / (4 * eta) * logarithm) - 3 * square
        else:
            squares[index] = -3 / 5 - 24 / 175 / square - 8 / 125 / square**2


def _kernel(q_squared: Array, wave_number: float) -> Array:
    return THOMAS_FERMI * (0.2 + 0.8 * _pauli_response(q_squared, wave_number))


def _kernel_slope(region: Region, spectrum: GridSpectrum, wave_number: float) -> Array:
    kernel = partial(_kernel, wave_number=wave_number)
    return slope_of(kernel, spectrum.wave_numbers_squared(region))


def _source(root: Array, powers: Array) -> Array:
    return np.abs(root) * powers


def _slope(convolved: Array, powers: Array, root: Array) -> Array:
    result = np.copysign(powers, root)
    result *= convolved
    result *= 5 / 3
    return result


def _traceless(tensor: Array) -> Array:
    return tensor - np.trace(tensor) / 3 * np.eye(3)
