"""Preconditioned conjugate gradients on the Rayleigh quotient of each band, outside a subspace."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.compiled import compiled
from stdask.solvers.kohn_sham.plane_waves.hamiltonian import Hamiltonian

# The steps that even empty bands take, for they shield the others from the states above, and the
# most steps that any band takes in a sweep.
_STEPS_OF_ALL, _MOST_STEPS = 3, 8
# The projector onto the subspace omits the shortest waves, which hold this share of its norm.
_PROJECTOR_TAIL = 0.004
# A rough Hamiltonian leaves about this share of a residual, however many steps it takes.
_ROUGHNESS = 0.03
# Longer steps would let many bands fall onto one deep state, and become dependent.
_LONGEST_STEP = 2.0
# The preconditioner treats all waves alike below this share of a band's kinetic energy.
_PRECONDITIONER_FLOOR = 0.6


class BandBlock(NamedTuple):
    """Some bands x that one thread moves to x + d, for corrections d. Arrays change in place."""

    energies: Array
    gradients: Array
    corrections: Array
    images: Array
    """Rows to which H d is added."""


@dataclass(frozen=True, eq=False)
class Descent:
    """The conjugate gradients of one eigensolver sweep, which all blocks of bands share."""

    hamiltonian: Hamiltonian
    roughness: float
    target: float
    head: Array
    """The orbitals' longest waves alone, for corrections need only be nearly orthogonal to them."""
    kinetic: Array
    """Each band's kinetic energy."""

    @classmethod
    def outside(
        cls, orbitals: Array, hamiltonian: Hamiltonian, is_rough: bool, target: float
    ) -> "Descent":
        shares, kinetic = _spectrum(orbitals, hamiltonian.waves.kinetic)
        count = np.searchsorted(np.cumsum(shares), (1 - _PROJECTOR_TAIL) * shares.sum()) + 1
        return cls(hamiltonian, _ROUGHNESS * is_rough, target, orbitals[:, :count], kinetic)

    def run(self, block: BandBlock, bands: slice, weights: Array) -> Array:
        """Correct the block's bands in place, each as its weight needs. Return their ⟨g|K|g⟩."""
        dtype, real, count = block.gradients.dtype, block.gradients.real.dtype, len(weights)
        # The kernels take a complex number for two real ones.
        gradients, corrections, images = (array.view(real) for array in block[1:])
        waves = np.repeat(self.hamiltonian.waves.kinetic, dtype.itemsize // real.itemsize)
        waves, kinetic = waves.astype(real), self.kinetic[bands]
        floors = _PRECONDITIONER_FLOOR * np.maximum(kinetic, kinetic.mean())
        active, searches = np.arange(count), np.zeros_like(gradients)
        norms, errors = np.ones(count), np.full(count, 1e300)

        def turn() -> None:
            descents = np.empty((len(active), len(waves)), real)
            _precondition(gradients, active, waves, floors, descents)
            leading = descents.view(dtype)[:, : self.head.shape[1]]
            leading -= (leading.conj() @ self.head.T).conj() @ self.head
            _conjugate(descents, gradients, active, errors, searches)

        turn()
        least = self.roughness**2 * errors
        for step in range(1, _MOST_STEPS + 1):
            rows = searches if len(active) == count else searches[active]
            applied = self.hamiltonian(rows.view(dtype)).view(real)
            _line_search(
                active, searches, applied, gradients, corrections, images, block.energies, norms
            )
            turn()
            allowed = self.target**2 / (1 if step < _STEPS_OF_ALL else weights + 1e-30)
            active = active[(errors / norms > np.maximum(allowed, least) / 2)[active]]
            if not len(active):
                break
        return np.maximum(errors / norms, least)


@compiled(fastmath=True)
def _spectrum(orbitals: Array, kinetic: Array) -> tuple[Array, Array]:
    """Each wave's share in all orbitals, and each orbital's kinetic energy."""
    shares, energies = np.zeros(len(kinetic)), np.zeros(len(orbitals))
    for band in range(len(orbitals)):
        energy = 0.0
        for wave in range(len(kinetic)):
            square = orbitals[band, wave].real ** 2 + orbitals[band, wave].imag ** 2
            shares[wave] += square
            energy += square * kinetic[wave]
        energies[band] = energy
    return shares, energies


@compiled(fastmath=True, error_model="numpy")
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


@compiled(fastmath=True, error_model="numpy")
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


@compiled(fastmath=True, error_model="numpy")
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
    # An array rounds the scalars, so that the loop stays in the orbitals' precision.
    factors = np.empty(3, searches.dtype)
    for row, band in enumerate(active):
        p, hp, gradient, d = searches[band], applied[row], gradients[band], corrections[band]
        g, t, u = float(np.dot(p, gradient)), float(np.dot(p, d)), float(np.dot(p, p))
        s = norms[band]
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
