"""The lowest eigenpairs of a Hamiltonian, all bands at once.

A sweep finds each band's exact residual, corrects the band by a few steps of preconditioned
conjugate gradients outside the current subspace, and ends with a Rayleigh–Ritz step. The steps
may use a rough Hamiltonian on a coarser mesh: its error enters only at second order in the
corrections, which vanish as the exact residuals do.
"""

import math
from dataclasses import dataclass

import numba
import numpy as np
import scipy.linalg

from stdask.arrays import Array
from stdask.parallel.threads import in_blocks
from stdask.solvers.kohn_sham.hamiltonian import Hamiltonian

_BLOCK = 64
_MOST_STEPS = 4
# The waves beyond those that hold all but this share of the subspace stay out of its projector.
_PROJECTOR_TAIL = 0.004
# A rough Hamiltonian leaves about this share of a residual, however many steps it takes.
_ROUGHNESS = 0.03
# Longer steps would let many bands fall onto one deep state, and become dependent.
_LONGEST_STEP = 2.0
_TUNE = {"scale": 1.5}


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """Orthonormal Ritz vectors and their values, lowest first."""

    orbitals: Array
    energies: Array
    errors: Array
    """For each band, ⟨r|K|r⟩ of its residual r: about what its energy has yet to fall."""


def mean_error(errors: Array, weights: Array) -> float:
    """The root of the weighted mean of `Eigenpairs.errors`: about the density's relative error."""
    return math.sqrt(float(errors @ weights) / max(float(weights.sum()), 1e-300))


@dataclass(frozen=True, eq=False)
class Eigensolver:
    """It aims for a `mean_error` of `target`, with these `weights` of the bands."""

    exact: Hamiltonian
    rough: Hamiltonian
    weights: Array
    target: float
    threads: int = 1

    def solve(self, orbitals: Array, most_sweeps: int) -> Eigenpairs:
        """From orthonormal rows. The caller judges the errors that are left."""
        for _ in range(most_sweeps):
            orbitals, energies, errors = self._sweep(orbitals)
            if mean_error(errors, self.weights) <= self.target:
                break
        return Eigenpairs(orbitals, energies, errors)

    def _sweep(self, orbitals: Array) -> tuple[Array, Array, Array]:
        """With Y = X + D: Y†HY = X†HX + the Hermitian part of D†(2HX + HD)."""
        bands = len(orbitals)
        head, kinetic = _subspace_head(orbitals, self.exact.waves.kinetic)
        matrix, errors = np.empty((bands, bands), orbitals.dtype), np.empty(bands)
        corrections, images = np.zeros_like(orbitals), np.empty_like(orbitals)

        def correct(some: slice) -> None:
            applied = self.exact(orbitals[some])
            matrix[some] = applied.conj() @ orbitals.T
            residuals = applied - matrix[some].conj() @ orbitals
            energies = matrix[some, some].diagonal().real.astype(float)
            np.multiply(applied, 2, out=images[some])
            errors[some] = self._descend(
                residuals,
                energies,
                kinetic[some],
                self.weights[some],
                head,
                corrections[some],
                images[some],
            )

        def couple(some: slice) -> None:
            matrix[some] += corrections[some].conj() @ images.T

        in_blocks(correct, bands, _BLOCK, self.threads)
        in_blocks(couple, bands, bands, self.threads)
        corrections += orbitals
        overlap = overlaps(corrections, self.threads)
        energies, rotation = scipy.linalg.eigh(
            (matrix + matrix.conj().T) / 2, overlap, driver="gvd", check_finite=False
        )

        def rotate(some: slice) -> None:
            np.matmul(rotation.T[some], corrections, out=images[some])

        in_blocks(rotate, bands, bands, self.threads)
        return images, energies.astype(float), errors @ np.abs(rotation) ** 2

    def _descend(
        self,
        gradients: Array,
        energies: Array,
        kinetic: Array,
        weights: Array,
        head: Array,
        corrections: Array,
        images: Array,
    ) -> Array:
        """Lower each band's Rayleigh quotient. Add D to `corrections` and HD to `images`."""
        real = gradients.real.dtype
        waves = np.repeat(self.exact.waves.kinetic, gradients.itemsize // real.itemsize).astype(
            real
        )
        scales = _TUNE["scale"] * np.maximum(kinetic, kinetic.mean())
        search, descent = np.zeros_like(gradients), np.empty_like(gradients)
        norms, previous = np.ones(len(energies)), np.full(len(energies), np.inf)
        errors = _precondition(gradients.view(real), waves, scales, descent.view(real))
        least = errors * (0 if self.rough is self.exact else _ROUGHNESS**2)
        for _ in range(_MOST_STEPS):
            leading = descent[:, : head.shape[1]]
            leading -= (leading.conj() @ head.T).conj() @ head
            search *= (errors / previous).astype(real)[:, None]
            search += descent
            arrays = (search, self.rough(search), gradients, corrections, images)
            p, hp, g, d, hd = (array.view(real) for array in arrays)
            _line_search(p, hp, g, d, hd, energies, norms)
            previous = errors + 1e-300
            errors = _precondition(gradients.view(real), waves, scales, descent.view(real))
            if errors @ weights <= self.target**2 * weights.mean() * len(weights) / 2:
                break
        return np.maximum(errors / norms, least)


def overlaps(rows: Array, threads: int = 1) -> Array:
    """The lower triangle of ⟨i|j⟩."""
    result = np.zeros((len(rows), len(rows)), rows.dtype)

    def fill(some: slice) -> None:
        result[some, : some.stop] = rows[some].conj() @ rows[: some.stop].T

    in_blocks(fill, len(rows), 2 * _BLOCK, threads)
    return result


def orthonormalised(rows: Array, threads: int = 1) -> Array:
    factor = scipy.linalg.cholesky(overlaps(rows, threads), lower=True, check_finite=False)
    return scipy.linalg.inv(factor, check_finite=False).conj() @ rows


def _subspace_head(orbitals: Array, kinetic: Array) -> tuple[Array, Array]:
    """The leading columns, which hold nearly all of the subspace; and each band's kinetic energy.

    Corrections need not be exactly orthogonal to the subspace, so a cheap projector serves.
    """
    shares, energies = _spectrum(orbitals, kinetic)
    count = np.searchsorted(np.cumsum(shares), (1 - _PROJECTOR_TAIL) * shares.sum()) + 1
    return orbitals[:, :count], energies


@numba.njit(nogil=True, cache=True, fastmath=True)
def _spectrum(orbitals: Array, kinetic: Array) -> tuple[Array, Array]:
    shares, energies = np.zeros(len(kinetic)), np.zeros(len(orbitals))
    for band in range(len(orbitals)):
        energy = 0.0
        for wave in range(len(kinetic)):
            square = orbitals[band, wave].real ** 2 + orbitals[band, wave].imag ** 2
            shares[wave] += square
            energy += square * kinetic[wave]
        energies[band] = energy
    return shares, energies


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _precondition(gradients: Array, kinetic: Array, scales: Array, descent: Array) -> Array:
    """Set `descent` to −K g, with K = 1/√(T² + scale²), and return ⟨g|K|g⟩."""
    sizes, floors = np.empty(len(gradients)), (scales**2 + 1e-30).astype(gradients.dtype)
    for band in range(len(gradients)):
        size, floor = 0.0, floors[band]
        for wave in range(len(kinetic)):
            value = gradients[band, wave] / np.sqrt(kinetic[wave] * kinetic[wave] + floor)
            descent[band, wave] = -value
            size += value * gradients[band, wave]
        sizes[band] = size
    return sizes


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _line_search(
    searches: Array,
    applied: Array,
    gradients: Array,
    corrections: Array,
    images: Array,
    energies: Array,
    norms: Array,
) -> None:
    """Move each band to the least of ε + (2gα + hα²)/(s + 2tα + uα²) along its direction p."""
    factors = np.empty(3, searches.dtype)
    for band in range(len(searches)):
        p, hp, gradient, d = searches[band], applied[band], gradients[band], corrections[band]
        g, t, u, s = (
            float(np.dot(p, gradient)),
            float(np.dot(p, d)),
            float(np.dot(p, p)),
            norms[band],
        )
        h = np.dot(p, hp) - energies[band] * u
        denominator = h * s + math.sqrt(max((h * s) ** 2 - 4 * (h * t - g * u) * g * s, 0.0))
        if not (u > 0 and denominator > 0):
            continue
        longest = _LONGEST_STEP / math.sqrt(u)
        length = min(max(-2 * g * s / denominator, -longest), longest)
        norms[band] = s + 2 * t * length + u * length**2
        fall = (2 * g * length + h * length**2) / norms[band]
        factors[0], factors[1], factors[2] = length, energies[band], fall
        step, energy, change = factors[0], factors[1], factors[2]
        for wave in range(len(p)):
            d[wave] += step * p[wave]
            images[band, wave] += step * hp[wave]
            gradient[wave] += step * (hp[wave] - energy * p[wave]) - change * d[wave]
        energies[band] += fall
