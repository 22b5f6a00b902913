"""The generalized Poisson equation ∇·ε∇φ = −4πρ, by conjugate gradients on the plain one.

With s = √ε and ψ = sφ it reads −∇²ψ/4π + Qψ = ρ/s, where Q = ∇²s/4πs: Fisicaro et al., J. Chem.
Phys. 144, 014103 (2016). Q vanishes outside the cavity's edge. So ψ = v ∗ (ρ + τ) for a charge τ
within the box, and the boundaries are those of the Coulomb kernel v.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array, Region
from stdask.errors import RunError
from stdask.parallel.executor import Runner
from stdask.parallel.field import Field, Own, integral, plus_multiple
from stdask.parallel.lazy import Lazy
from stdask.parallel.spectral import GridSpectrum, periodic_spectrum
from stdask.system.boundary import PARTLY_OPEN
from stdask.terms.hartree import Hartree
from stdask.terms.kernel_stress import kernel_stress

_MOST_STEPS = 200
# A solve that starts from an earlier answer ends once two steps gain only this share of the energy
# that all steps gained. So its error shrinks with the change of the charge, as the loop converges.
_LAST_GAINS = 3e-3
# The preconditioner's κ, per bohr. This value was the best for a molecule and for a protein.
_SHORT_WAVES = 2.5


class Response(NamedTuple):
    """The dielectric's response to a charge ρ: the charge τ, and its potential v ∗ τ."""

    charge: Field
    potential: Field


@dataclass(frozen=True, eq=False)
class Dielectric:
    """A permittivity that has its bulk value at the open faces of the box."""

    spectrum: GridSpectrum
    kernel: Field
    """The Coulomb kernel v(q)."""
    periodic: GridSpectrum
    """The transform without padding, for fields that vanish at the faces."""
    laplacian: Field
    """−q²/4π, the multiplier of ∇²/4π."""
    short_range: Field
    root: Field
    """The root of the permittivity, s = √ε."""
    bulk_root: float
    curvature: Field
    """The term Q = ∇²s/4πs of the transformed Poisson equation."""

    @classmethod
    def of(cls, root: Field, bulk_root: float, poisson: Hartree, dtype: np.dtype) -> "Dielectric":
        """The dielectric of s = `root`. Q takes v's Laplacian, so a constant φ costs no energy."""
        kernel, spectrum = poisson.multiplier, poisson.spectrum
        if spectrum.grid.boundary in PARTLY_OPEN:
            kernel = kernel.map(_positive_mean, Own.REGION)
        periodic = periodic_spectrum(spectrum.grid, spectrum.field_layout)
        laplacian = periodic.multiplier(np.divide, -4 * math.pi)
        short_range = periodic.multiplier(_yukawa)
        curvature = periodic.convolve(root, laplacian).map(np.divide, root)
        root, curvature = root.map(np.asarray, dtype), curvature.map(np.asarray, dtype)
        return cls(spectrum, kernel, periodic, laplacian, short_range, root, bulk_root, curvature)

    @property
    def constants(self) -> list[Field]:
        return [self.kernel, self.laplacian, self.short_range, self.root, self.curvature]

    def bare_potential(self, charge: Field) -> Field:
        return self.spectrum.convolve(charge, self.kernel)

    def response(
        self, charge: Field, bare: Field, start: Response | None, error: float, runner: Runner
    ) -> tuple[Response, Field]:
        """The response, to this `error` in the energy, and its residual. `bare` is v ∗ charge."""
        zero, volume = charge.map(np.zeros_like), self.spectrum.grid.point_volume
        answer, search, last = start or Response(zero, zero), Response(zero, zero), math.inf
        residual = charge.map(_residual, bare, *answer, self.root, self.curvature)
        runner.run(keep=[charge, bare, residual])
        gains: list[float] = []
        while len(gains) < _MOST_STEPS:
            estimate = self._estimate(residual)
            size = integral([residual], [estimate.potential], volume)
            pairs = zip(estimate, search, strict=True)
            search = Response(*(new.map(plus_multiple, size, last, old) for new, old in pairs))
            image = search.charge.map(_image, search.potential, self.curvature)
            stiffness = integral([search.potential], [image], volume)
            last, stiff = runner.run(size, stiffness, keep=[*search, image])
            if last <= 0:  # Nothing is left but rounding.
                return answer, residual
            if stiff <= 0:
                break
            pairs = zip(answer, search, strict=True)
            answer = Response(*(old.map(plus_multiple, last, stiff, step) for old, step in pairs))
            residual = residual.map(plus_multiple, -last, stiff, image)
            runner.run(keep=[*answer, residual])
            gains.append(last**2 / stiff / 2)
            if sum(gains[-2:]) <= max(error, _LAST_GAINS * sum(gains) if start else 0):
                return answer, residual
        raise RunError(
            "the solvent's Poisson equation does not converge, for the grid is too coarse for the "
            "edge of its cavity; take a smaller grid.spacing"
        )

    def by_root(self, charge: Field, scaled: Field) -> tuple[Field, Lazy]:
        """δE/δs of E = ½ ∫ ρφ, and the stress of the Laplacian in Q. `scaled` is ψ = sφ."""
        square, periodic = scaled.map(_square_over, self.root), self.periodic
        laplacian = periodic.convolve(square, self.laplacian)
        waves = periodic.transform(square), periodic.transform(self.root)
        stress = kernel_stress(*waves, periodic, 1.0, 1 / (8 * math.pi))
        return laplacian.map(_by_root, charge, scaled, square, self.root, self.curvature), stress

    def _estimate(self, residual: Field) -> Response:
        """The preconditioner ψ = (u v u + t v_κ t) r, where u² = ε/ε₀ and t² = 1 − u².

        Long waves see the bulk solvent, and short ones the local permittivity. With v alone, as
        Fisicaro et al. have it, the number of steps grows with the cavity's size.
        """
        outer = self.root.map(np.divide, self.bulk_root)
        inner, source = outer.map(_complement), outer.map(np.multiply, residual)
        far = self.bare_potential(source)
        near = self.periodic.convolve(inner.map(np.multiply, residual), self.short_range)
        confined = outer.map(_confined, far, inner, near)
        charge = source.map(np.subtract, self.periodic.convolve(confined, self.laplacian))
        return Response(charge, far.map(np.add, confined))


def _yukawa(q_squared: Array) -> Array:
    return 4 * math.pi / (q_squared + _SHORT_WAVES**2)


def _complement(outer: Array) -> Array:
    return np.sqrt(np.maximum(1 - outer**2, 0))


def _confined(outer: Array, far: Array, inner: Array, near: Array) -> Array:
    """The part of `Dielectric._estimate` that vanishes in the bulk solvent."""
    return (outer - 1) * far + inner * near


def _positive_mean(kernel: Array, region: Region) -> Array:
    """A copy of the kernel with v(0) ≥ 0 for conjugate gradients. No neutral system feels v(0)."""
    kernel = kernel.copy()
    if not any(part.start for part in region):
        kernel[0, 0, 0] = abs(kernel[0, 0, 0])
    return kernel


def _residual(
    charge: Array, bare: Array, induced: Array, potential: Array, root: Array, curvature: Array
) -> Array:
    return charge / root - charge - induced - curvature * (bare + potential)


def _image(charge: Array, potential: Array, curvature: Array) -> Array:
    result = curvature * potential
    result += charge
    return result


def _square_over(scaled: Array, root: Array) -> Array:
    return np.square(scaled, dtype=float) / root


def _by_root(
    laplacian: Array, charge: Array, scaled: Array, square: Array, root: Array, curvature: Array
) -> Array:
    return (square * curvature - laplacian) / 2 - charge * scaled / root**2
