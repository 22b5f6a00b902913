"""The generalized Poisson equation ∇·ε∇φ = −4πρ, by conjugate gradients on the plain one.

With s = √ε and ψ = sφ it reads −∇²ψ/4π + Qψ = ρ/s, where Q = ∇²s/4πs: Fisicaro et al., J. Chem.
Phys. 144, 014103 (2016). Q vanishes outside the cavity's edge. So ψ = v ∗ (ρ + τ) for a charge τ
within the box, and the boundaries are those of the Coulomb kernel v.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array, Region
from stdask.errors import RunError
from stdask.parallel.executor import Runner
from stdask.parallel.field import Field, Own, integral
from stdask.parallel.lazy import Lazy
from stdask.parallel.spectral import Spectrum
from stdask.terms.hartree import Hartree
from stdask.terms.kernel_stress import kernel_stress

_MOST_STEPS = 200
# From an earlier answer, the steps end once they gain this share of what the first did. So the
# error follows the change of the charge, as a self-consistent loop converges.
_LAST_GAIN = 3e-3


class Response(NamedTuple):
    """That of the dielectric to a charge ρ."""

    charge: Field
    """τ."""
    potential: Field
    """v ∗ τ."""


@dataclass(frozen=True, eq=False)
class Dielectric:
    """A permittivity that is constant at the open faces of the box."""

    spectrum: Spectrum
    kernel: Field
    """v(q)."""
    root: Field
    """s."""
    curvature: Field
    """Q."""

    @classmethod
    def of(cls, root: Field, poisson: Hartree, dtype: np.dtype) -> "Dielectric":
        """Q has the Laplacian of v, so that a constant φ costs no energy on any grid."""
        kernel, grid = poisson.multiplier, poisson.spectrum.grid
        if any(grid.pbc) and not all(grid.pbc):
            kernel = kernel.map(_positive_mean, Own.REGION)
        curvature = _laplacian(root, poisson.spectrum).map(_curvature, root, dtype)
        return cls(poisson.spectrum, kernel, root.map(np.asarray, dtype), curvature)

    def bare_potential(self, charge: Field) -> Field:
        return self.spectrum.convolve(charge, self.kernel)

    def response(
        self, charge: Field, bare: Field, start: Response | None, error: float, runner: Runner
    ) -> tuple[Response, Field]:
        """To within this `error` of the energy, and the residual. `bare` is v ∗ charge."""
        zero, volume = charge.map(np.zeros_like), self.spectrum.grid.point_volume
        found, search, last = start or Response(zero, zero), Response(zero, zero), math.inf
        residual = charge.map(_residual, bare, *found, self.root, self.curvature)
        runner.run(keep=[charge, bare, residual])
        for step in range(_MOST_STEPS):
            estimate = self.bare_potential(residual)
            size = integral([residual], [estimate], volume)
            pairs = zip((residual, estimate), search, strict=True)
            search = Response(*(new.map(_plus, size, last, old) for new, old in pairs))
            image = search.charge.map(_image, search.potential, self.curvature)
            stiffness = integral([search.potential], [image], volume)
            last, stiff = runner.run(size, stiffness, keep=[*search, image])
            if last <= 0:  # Nothing is left but rounding.
                return found, residual
            if stiff <= 0:
                break
            pairs = zip(found, search, strict=True)
            found = Response(*(one.map(_plus, last, stiff, other) for one, other in pairs))
            residual = residual.map(_plus, -last, stiff, image)
            runner.run(keep=[*found, residual])
            gain = last**2 / stiff / 2
            if start and not step:
                error = max(error, _LAST_GAIN * gain)
            if gain <= error:
                return found, residual
        raise RunError(
            "the solvent's Poisson equation does not converge, for the grid is too coarse for the "
            "edge of its cavity; take a smaller grid.spacing"
        )

    def by_root(self, charge: Field, scaled: Field) -> tuple[Field, Lazy]:
        """δE/δs of E = ½ ∫ ρφ, and the stress of the Laplacian in Q. `scaled` is ψ."""
        square, periodic = scaled.map(_square_over, self.root), _periodic(self.spectrum)
        laplacian = _laplacian(square, self.spectrum)
        waves = periodic.transform(square), periodic.transform(self.root)
        stress = kernel_stress(*waves, periodic, _unit_slope, 1 / (8 * math.pi))
        return laplacian.map(_by_root, charge, scaled, square, self.root, self.curvature), stress


def _periodic(spectrum: Spectrum) -> Spectrum:
    return Spectrum(replace(spectrum.grid, pbc=(True,) * 3), spectrum.field_layout)


def _laplacian(field: Field, spectrum: Spectrum) -> Field:
    periodic = _periodic(spectrum)
    squares = Field.generate(periodic.layout, periodic.wave_numbers_squared)
    return periodic.convolve(field, squares.map(np.negative))


def _unit_slope(region: Region, spectrum: Spectrum) -> float:
    return 1.0


def _positive_mean(kernel: Array, region: Region) -> Array:
    """A neutral slab or wire feels no constant in v, but conjugate gradients need v > 0."""
    kernel = kernel.copy()
    if not any(part.start for part in region):
        kernel[0, 0, 0] = abs(kernel[0, 0, 0])
    return kernel


def _curvature(laplacian: Array, root: Array, dtype: np.dtype) -> Array:
    return (laplacian / (4 * math.pi * root)).astype(dtype)


def _residual(
    charge: Array, bare: Array, induced: Array, potential: Array, root: Array, curvature: Array
) -> Array:
    return charge / root - charge - induced - curvature * (bare + potential)


def _plus(block: Array, numerator: float, denominator: float, other: Array) -> Array:
    result = other * (numerator / denominator)
    result += block
    return result


def _image(charge: Array, potential: Array, curvature: Array) -> Array:
    result = curvature * potential
    result += charge
    return result


def _square_over(scaled: Array, root: Array) -> Array:
    return np.square(scaled, dtype=float) / root


def _by_root(
    laplacian: Array, charge: Array, scaled: Array, square: Array, root: Array, curvature: Array
) -> Array:
    return square * curvature / 2 - laplacian / (8 * math.pi) - charge * scaled / root**2
