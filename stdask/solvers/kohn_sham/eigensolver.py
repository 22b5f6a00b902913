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
from stdask.parallel.executor import Advance
from stdask.parallel.threads import in_blocks
from stdask.solvers.kohn_sham.hamiltonian import Hamiltonian

_BLOCK = 64
# Empty bands take the first steps too, for they shield the others from the states above.
_STEPS_OF_ALL, _MOST_STEPS = 3, 8
# The waves beyond those that hold all but this share of the subspace stay out of its projector.
_PROJECTOR_TAIL = 0.004
# A rough Hamiltonian leaves about this share of a residual, however many steps it takes.
_ROUGHNESS = 0.03
# Longer steps would let many bands fall onto one deep state, and become dependent.
_LONGEST_STEP = 2.0
# Over a band's kinetic energy: below this, the preconditioner treats all waves alike.
_PRECONDITIONER_FLOOR = 0.6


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
    advance: Advance | None = None
    """It hears of each fraction of a sweep that is done."""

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
            if self.advance:
                self.advance(len(energies) / bands)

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
        floors = _PRECONDITIONER_FLOOR * np.maximum(kinetic, kinetic.mean())
        count = len(energies)
        active, searches = np.arange(count), np.zeros_like(gradients)
        norms, errors = np.ones(count), np.full(count, 1e300)
        for step in range(_MOST_STEPS + 1):
            descents = np.empty((len(active), gradients.shape[1]), gradients.dtype)
            _precondition(gradients.view(real), active, waves, floors, descents.view(real))
            leading = descents[:, : head.shape[1]]
            leading -= (leading.conj() @ head.T).conj() @ head
            _conjugate(
                descents.view(real), gradients.view(real), active, errors, searches.view(real)
            )
            if not step:
                least = errors * (0 if self.rough is self.exact else _ROUGHNESS**2)
            else:
                allowed = self.target**2 / 2 / (1 if step < _STEPS_OF_ALL else weights + 1e-30)
                goal = np.maximum(allowed, least / 2)
                active = active[(errors / norms > goal)[active]]
            if step == _MOST_STEPS or not len(active):
                break
            applied = self.rough(searches if len(active) == count else searches[active])
            p, hp, g, d, hd = (
                a.view(real) for a in (searches, applied, gradients, corrections, images)
            )
            _line_search(active, p, hp, g, d, hd, energies, norms)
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
def _precondition(
    gradients: Array, active: Array, kinetic: Array, floors: Array, descents: Array
) -> None:
    """−K g for the active bands, with K = 1/√(T² + floor²)."""
    squares = (floors**2 + 1e-30).astype(gradients.dtype)
    for row, band in enumerate(active):
        square = squares[band]
        for wave in range(len(kinetic)):
            root = np.sqrt(kinetic[wave] * kinetic[wave] + square)
            descents[row, wave] = -gradients[band, wave] / root


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _conjugate(
    descents: Array, gradients: Array, active: Array, errors: Array, searches: Array
) -> None:
    """Renew `errors`, ⟨g|K|g⟩, and turn the search directions by Fletcher and Reeves's rule."""
    ratio = np.empty(1, searches.dtype)
    for row, band in enumerate(active):
        error = abs(np.dot(descents[row], gradients[band])) + 1e-60
        ratio[0], errors[band] = min(error / errors[band], 4.0), error
        kept = ratio[0]
        for wave in range(searches.shape[1]):
            searches[band, wave] = kept * searches[band, wave] + descents[row, wave]


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _line_search(
    active: Array,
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
    for row, band in enumerate(active):
        p, hp, gradient, d = searches[band], applied[row], gradients[band], corrections[band]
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
