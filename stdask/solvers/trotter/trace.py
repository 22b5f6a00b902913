"""The variational sum `stv` on one block: a trace, and its derivatives by potential and strain.

With e = exp(−τV/3), the trace of (2πτ)^(D/2) exp(−τH) is taken to be

    Z = ∫ e² (K e) + w (A e) (B e)²,

where A and B are the legs of a star of three beads, and K makes the linear response exact. The
diagonal is d = −(1/τ) δZ/δV, so that the density is the derivative of the energy.
"""

import math
from collections.abc import Iterator

import ducc0
import numpy as np

from stdask.arrays import Array, Region
from stdask.compiled import compiled
from stdask.parallel.halo import Span
from stdask.parallel.threads import in_slabs
from stdask.solvers.trotter.block_plan import BlockPlan
from stdask.solvers.trotter.convolution import select
from stdask.solvers.trotter.diagonals import exponentials
from stdask.solvers.trotter.nodes import TimeNodes
from stdask.solvers.trotter.radial_kernels import Tabulation, WaveMesh, multipliers

# However long the halo, an open axis is continued by at most so many of its lengths, by dimension.
_MOST_CONTINUATION = {1: 64, 2: 4, 3: 1}


def period(span: Span, reach: float, dimension: int) -> Span:
    """The points that FFTs take as one period, so that no seam lies within `reach` of `span`."""
    if span.wraps:
        return Span(0, span.length, span.length, True)
    margin = int(min(reach, _MOST_CONTINUATION[dimension] * span.length))
    points = ducc0.fft.good_size(span.stop - span.start + 2 * margin)
    return Span(span.start - margin, span.start - margin + points, span.length, False)


class BlockTrace:
    """The trace on one block and its halo, at one time node after another."""

    def __init__(
        self,
        potential: Array,
        spans: tuple[Span, ...],
        plan: BlockPlan,
        nodes: TimeNodes,
        threads: int,
    ) -> None:
        grid, reaches = plan.grid, (plan.halo / plan.grid.plane_spacing).tolist()
        periods = tuple(period(*axis, grid.dimension) for axis in zip(spans, reaches, strict=True))
        self._plan, self._nodes, self._threads = plan, nodes, threads
        self._potential = select(potential, periods)
        inside = map(Span.within, spans, periods)
        self._block: Region = tuple(slice(span.start, span.stop) for span in inside)
        self._mesh = WaveMesh(grid, self._potential.shape)
        # Every path from a bead through the star's centre to another bead stays within the halo.
        wide, narrow, _ = (math.sqrt(leg.kinetic) for leg in plan.factorization.legs)
        self._radii = plan.halo, *(plan.halo * leg / (wide + narrow) for leg in (wide, narrow))
        wave_numbers = self._mesh.wave_numbers()
        self._rows = Tabulation.of(nodes.times, self._radii, float(wave_numbers.max()))
        real = np.float64 if plan.double_nodes else np.float32
        self._places = (wave_numbers / self._rows.step).astype(real)
        self._slopes = [np.zeros_like(self._places) for _ in range(2 * plan.with_stress)]

    def diagonals(self) -> Iterator[Array]:
        """exp(τ(μ − top)) d(τ; r) on the block, at each time node. The next overwrites each."""
        indices, double = range(len(self._nodes)), self._plan.double_nodes
        for group, real in ((indices[:double], np.float64), (indices[double:], np.float32)):
            if group:
                yield from self._diagonals(group, real)

    def kernel_virials(self) -> Array:
        """The block's ∂E1/∂ε through the kernels, per point volume; and its derivative by μ.

        The plan must be `with_stress`, and all diagonals must have been taken.
        """
        # With E1 = −Σ u Z, a multiplier m gives Σ u m′ q_a q_b/|q|, and m′ is a slope per row.
        scale = self._rows.step**2 * self._places.size * np.maximum(self._places, 1e-3, dtype=float)
        return np.array([self._mesh.dyadic_sum(slopes / scale) for slopes in self._slopes])

    def _diagonals(self, indices: range, real: type) -> Iterator[Array]:
        plan, times, threads = self._plan, self._nodes.times, self._threads
        star, places, block = plan.factorization, self._places, self._block
        energy: Array = (plan.mu - self._nodes.top - self._potential).astype(real)
        sources = exponentials(1 / 3, energy, times[indices[0]], 2 * times[0].imag, threads)
        complex_type, weight = np.result_type(energy, 1j), real(star.trace_weight)
        del energy
        pair, wide, narrow, square, *kept = (
            np.empty(places.shape, complex_type) for _ in range(8 if plan.with_stress else 4)
        )
        for index, source in zip(indices, sources, strict=False):
            table = multipliers(complex(times[index]), star, self._radii, self._rows)
            table = table.astype(complex_type)
            # The source's three convolutions: K e, A e and B e.
            waves = ducc0.fft.c2c(source, out=kept[0] if kept else square, nthreads=threads)
            in_slabs(threads, _spread, places, waves, pair, wide, narrow, table=table)
            for array in (pair, wide, narrow):
                ducc0.fft.c2c(array, out=array, forward=False, inorm=2, nthreads=threads)
            # Each kernel is symmetric, and so also convolves the factor that its result meets.
            in_slabs(threads, _cofactors, source, square, wide, narrow, weight=weight)
            if kept:
                self._add_slopes(index, table, waves, (square, wide, narrow), kept[1:])
            for array in (square, wide, narrow):
                ducc0.fft.c2c(array, out=array, nthreads=threads)
            in_slabs(threads, _gather, places, square, wide, narrow, table=table)
            ducc0.fft.c2c(square, out=square, forward=False, inorm=2, nthreads=threads)
            in_slabs(threads, _diagonal, source, pair, square)
            yield square[block]

    def _add_slopes(
        self, index: int, table: Array, waves: Array, cofactors: tuple[Array, ...], out: list[Array]
    ) -> None:
        """Add one node's ∂Z/∂|q| at each wave. Only the block's own points count towards Z."""
        for cofactor, masked in zip(cofactors, out, strict=True):
            masked.fill(0)
            masked[self._block] = cofactor[self._block]
            ducc0.fft.c2c(masked, out=masked, forward=False, nthreads=self._threads)
        nodes = self._nodes
        weights = np.array([nodes.pressure_weights[index], nodes.density_weights[index]])
        arrays = self._places, waves, *out, *self._slopes
        in_slabs(self._threads, _slopes, *arrays, table=table, weights=weights.astype(table.dtype))


@compiled(fastmath=True, inline="always")
def _row_and_offset(place: float, half: float) -> tuple[np.uint32, float]:
    """The first of the three rows of a table that a spline reads, and the place from 0 to 1."""
    row = np.floor(place + half)
    return np.uint32(row), place + half - row


@compiled(fastmath=True, inline="always")
def _spline(table: Array, row: int, column: int, weights: tuple[float, float, float]) -> complex:
    # Real weights are applied to each part, or they would be multiplied as complex numbers.
    a, b, c = table[row, column], table[row + 1, column], table[row + 2, column]
    first, second, third = weights
    return complex(
        first * a.real + second * b.real + third * c.real,
        first * a.imag + second * b.imag + third * c.imag,
    )


@compiled(fastmath=True, inline="always")
def _values(table: Array, place: float) -> tuple[complex, complex, complex]:
    """The multipliers K, A and B at a place in their table."""
    half = np.float32(0.5)
    row, t = _row_and_offset(place, half)
    last = half * t * t
    weights = last - t + half, half + t - last - last, last
    return (
        _spline(table, row, 0, weights),
        _spline(table, row, 1, weights),
        _spline(table, row, 2, weights),
    )


@compiled(fastmath=True)
def _spread(
    places: Array, waves: Array, pair: Array, wide: Array, narrow: Array, table: Array
) -> None:
    """Multiply the source's waves by K, A and B."""
    at, given, first, second, third = (
        places.reshape(-1),
        waves.reshape(-1),
        pair.reshape(-1),
        wide.reshape(-1),
        narrow.reshape(-1),
    )
    for i in range(len(at)):
        k, a, b = _values(table, at[i])
        first[i], second[i], third[i] = k * given[i], a * given[i], b * given[i]


@compiled(fastmath=True)
def _cofactors(source: Array, square: Array, wide: Array, narrow: Array, weight: float) -> None:
    """From e, A e and B e, make the derivatives of Z's integrand by K e, A e and B e."""
    e, by_k, a, b = source.reshape(-1), square.reshape(-1), wide.reshape(-1), narrow.reshape(-1)
    for i in range(len(e)):
        scaled = weight * b[i]
        by_k[i], a[i], b[i] = e[i] * e[i], scaled * b[i], (scaled + scaled) * a[i]


@compiled(fastmath=True)
def _gather(places: Array, square: Array, wide: Array, narrow: Array, table: Array) -> None:
    """Multiply the cofactors' waves by K, A and B, and leave their sum in `square`."""
    at, first = places.reshape(-1), square.reshape(-1)
    second, third = wide.reshape(-1), narrow.reshape(-1)
    for i in range(len(at)):
        k, a, b = _values(table, at[i])
        first[i] = k * first[i] + a * second[i] + b * third[i]


@compiled(fastmath=True)
def _diagonal(source: Array, pair: Array, gathered: Array) -> None:
    """d = e (∂Z/∂e)/3, in place of the `gathered` convolutions. `pair` is K e."""
    e, k, result = source.reshape(-1), pair.reshape(-1), gathered.reshape(-1)
    third = e.real.dtype.type(1 / 3)
    for i in range(len(e)):
        result[i] = third * e[i] * (result[i] + (e[i] + e[i]) * k[i])


@compiled(fastmath=True)
def _slopes(
    places: Array,
    waves: Array,
    square: Array,
    wide: Array,
    narrow: Array,
    of_energy: Array,
    of_particles: Array,
    table: Array,
    weights: Array,
) -> None:
    """Add the real parts of `weights` × the derivative of Z by each wave's place in the table."""
    at, given, first = places.reshape(-1), waves.reshape(-1), square.reshape(-1)
    second, third = wide.reshape(-1), narrow.reshape(-1)
    energy, particles, half = of_energy.reshape(-1), of_particles.reshape(-1), np.float32(0.5)
    for i in range(len(at)):
        row, t = _row_and_offset(at[i], half)
        slopes = t - half - half, half + half - t - t, t
        total = _spline(table, row, 0, slopes) * first[i]
        total += _spline(table, row, 1, slopes) * second[i]
        total += _spline(table, row, 2, slopes) * third[i]
        energy[i] += (weights[0] * total * given[i]).real
        particles[i] += (weights[1] * total * given[i]).real
