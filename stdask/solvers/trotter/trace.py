"""The variational sum `stv` on one block: a trace, and its derivatives by potential and strain.

With e = exp(−τV/4), the trace of (2πτ)^(D/2) exp(−τH) is taken to be

    Z = ∫ (w/4 − 1) e⁴ + e² (K e²) + w (A e²) (B e)²,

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
from stdask.solvers.trotter.radial_kernels import Tabulation, multipliers
from stdask.solvers.trotter.wave_mesh import WaveMesh
from stdask.system.grid import Grid

# However long the halo, an open axis is continued by at most so many of its lengths, by dimension.
_MOST_CONTINUATION = {1: 64, 2: 4, 3: 1}


def periods(spans: tuple[Span, ...], grid: Grid, halo: float) -> tuple[Span, ...]:
    """The points that FFTs take as one period, so that no seam lies within `halo` of `spans`."""
    axes = zip(spans, (halo / grid.plane_spacing).tolist(), strict=True)
    return tuple(_period(span, reach, grid.dimension) for span, reach in axes)


def _period(span: Span, reach: float, dimension: int) -> Span:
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
        grid, box = plan.grid, periods(spans, plan.grid, plan.halo)
        self._plan, self._nodes, self._threads = plan, nodes, threads
        self._potential = np.ascontiguousarray(select(potential, box))
        inside = map(Span.within, spans, box)
        self._block: Region = tuple(slice(span.start, span.stop) for span in inside)
        self._mesh = WaveMesh.within(grid, self._potential.shape, plan.bandwidth)
        # Every path from a bead through the star's centre to another bead stays within the halo.
        wide, narrow, _ = (math.sqrt(leg.kinetic) for leg in plan.factorization.legs)
        self._radii = plan.halo, *(plan.halo * leg / (wide + narrow) for leg in (wide, narrow))
        wave_numbers = self._mesh.wave_numbers()
        self._rows = Tabulation.of(nodes.times, self._radii, float(wave_numbers.max()))
        real = np.float64 if plan.double_nodes else np.float32
        self._places = (wave_numbers / self._rows.step).astype(real)
        self._end = plan.bandwidth / self._rows.step + 3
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
        scale = self._rows.step**2 * np.maximum(self._places, 1e-3, dtype=float)
        return np.array([self._mesh.dyadic_sum(slopes / scale) for slopes in self._slopes])

    def _diagonals(self, indices: range, real: type) -> Iterator[Array]:
        plan, times, threads, mesh = self._plan, self._nodes.times, self._threads, self._mesh
        star, places, points = plan.factorization, self._places, math.prod(mesh.box)
        energy: Array = (plan.mu - self._nodes.top - self._potential).astype(real)
        sources = exponentials(1 / 4, energy, times[indices[0]], 2 * times[0].imag, threads)
        dtype = np.result_type(energy, 1j)
        del energy
        work, other = (np.empty(mesh.box, dtype) for _ in range(2))
        spectra, factors = ([np.empty(mesh.shape, dtype) for _ in range(3)] for _ in range(2))
        pair, wide, narrow = spectra
        # The legs are smooth, so their product is summed on as few points as they have waves.
        weight = real(star.trace_weight * points / places.size)
        local = real(star.trace_weight / 4 - 1)
        for index, source in zip(indices, sources, strict=False):
            time = complex(times[index])
            table = multipliers(time, star, self._radii, plan.bandwidth, self._rows) / points
            table = table.astype(dtype)
            in_slabs(threads, _look_up, places, *factors, table=table, end=self._end)
            # The legs A e² and B e.
            self._to_waves(source, work, pair, narrow)
            in_slabs(threads, _spread, *spectra, *factors[1:])
            for leg in (wide, narrow):
                ducc0.fft.c2c(leg, out=leg, forward=False, nthreads=threads)
            # Each kernel is symmetric, and so also convolves the factor that its result meets.
            in_slabs(threads, _cofactors, wide, narrow, weight=weight)
            for leg in (wide, narrow):
                ducc0.fft.c2c(leg, out=leg, nthreads=threads)
            if plan.with_stress:
                other.fill(0)
                np.conjugate(source[self._block], out=other[self._block])
                self._add_slopes(index, table, other, spectra, work)
            in_slabs(threads, _gather, *spectra, *factors)
            mesh.to_points(pair, work, threads)
            mesh.to_points(narrow, other, threads)
            in_slabs(threads, _diagonal, source, work, other, local=local)
            yield work[self._block]

    def _to_waves(self, source: Array, work: Array, of_square: Array, of_source: Array) -> None:
        """Transform e² and e."""
        in_slabs(self._threads, np.square, source, work)
        self._mesh.to_waves(work, work, of_square, self._threads)
        self._mesh.to_waves(source, work, of_source, self._threads)

    def _add_slopes(
        self, index: int, table: Array, own: Array, cofactors: list[Array], work: Array
    ) -> None:
        """Add one node's ∂Z/∂|q| at each wave. `own` is the conjugate source, on the block only."""
        waves = [np.empty_like(cofactors[0]) for _ in range(2)]
        self._to_waves(own, work, *waves)
        nodes, arrays = self._nodes, (self._places, *waves, *cofactors, *self._slopes)
        weights = np.array([nodes.pressure_weights[index], nodes.density_weights[index]])
        options = {"table": table, "end": self._end, "weights": weights.astype(table.dtype)}
        in_slabs(self._threads, _slopes, *arrays, **options)


@compiled(fastmath=True, inline="always")
def _row_and_offset(place: float) -> tuple[np.uint32, float]:
    """The first of the three rows of a table that a spline reads, and an offset from −½ to ½."""
    row = np.floor(place + np.float32(0.5))
    return np.uint32(row), place - row


@compiled(fastmath=True, inline="always")
def _combined(table: Array, row: int, column: int, weights: tuple[float, float, float]) -> complex:
    """A weighted sum of three rows. Taking the parts apart spares complex multiplications."""
    a, b = table[row, column], table[row + np.uint32(1), column]
    c, (first, second, third) = table[row + np.uint32(2), column], weights
    return complex(
        first * a.real + second * b.real + third * c.real,
        first * a.imag + second * b.imag + third * c.imag,
    )


@compiled(fastmath=True)
def _look_up(
    places: Array, pair: Array, wide: Array, narrow: Array, table: Array, end: float
) -> None:
    """Fill in the multipliers K, A and B from their table, which is zero beyond the place `end`."""
    at, k, a, b = places.ravel(), pair.ravel(), wide.ravel(), narrow.ravel()
    half = np.float32(0.5)
    for i in range(len(at)):
        if at[i] > end:
            k[i] = a[i] = b[i] = 0
            continue
        row, t = _row_and_offset(at[i])
        weights = half * (half - t) ** 2, np.float32(0.75) - t * t, half * (half + t) ** 2
        k[i] = _combined(table, row, 0, weights)
        a[i] = _combined(table, row, 1, weights)
        b[i] = _combined(table, row, 2, weights)


@compiled(fastmath=True)
def _slopes(
    places: Array,
    own_square: Array,
    own: Array,
    pair: Array,
    wide: Array,
    narrow: Array,
    of_energy: Array,
    of_particles: Array,
    table: Array,
    end: float,
    weights: Array,
) -> None:
    """Add the real parts of `weights` × the derivative of Z by each wave's place in the table."""
    at, square, source = places.ravel(), own_square.ravel(), own.ravel()
    by_k, by_a, by_b = pair.ravel(), wide.ravel(), narrow.ravel()
    energy, particles, half = of_energy.ravel(), of_particles.ravel(), np.float32(0.5)
    for i in range(len(at)):
        if at[i] > end:
            continue
        row, t = _row_and_offset(at[i])
        slopes = t - half, -t - t, t + half
        total = _combined(table, row, 0, slopes) * by_k[i]
        total += _combined(table, row, 1, slopes) * by_a[i]
        total *= square[i].conjugate()
        total += _combined(table, row, 2, slopes) * by_b[i] * source[i].conjugate()
        energy[i] += (weights[0] * total).real
        particles[i] += (weights[1] * total).real


def _spread(pair: Array, wide: Array, narrow: Array, a: Array, b: Array) -> None:
    """Make the legs' waves from those of e² and e, which `pair` and `narrow` hold."""
    np.multiply(pair, a, wide)
    narrow *= b


@compiled(fastmath=True)
def _cofactors(wide: Array, narrow: Array, weight: float) -> None:
    """Replace A e² and B e by the derivatives of w (A e²)(B e)² with respect to them."""
    a, b = wide.ravel(), narrow.ravel()
    for i in range(len(a)):
        scaled = weight * b[i]
        a[i], b[i] = scaled * b[i], (scaled + scaled) * a[i]


def _gather(pair: Array, wide: Array, narrow: Array, k: Array, a: Array, b: Array) -> None:
    """Leave the waves of ∂Z/∂e² in `pair` and of ∂Z/∂e in `narrow`, without the local term."""
    pair *= 2 * k
    pair += np.multiply(wide, a, wide)
    narrow *= b


@compiled(fastmath=True)
def _diagonal(source: Array, by_square: Array, by_source: Array, local: float) -> None:
    """d = ½ e² ∂Z/∂e² + ¼ e ∂Z/∂e, in place of `by_square`."""
    e, result, single = source.ravel(), by_square.ravel(), by_source.ravel()
    half = np.float32(0.5)
    for i in range(len(e)):
        square = e[i] * e[i]
        result[i] = square * (half * result[i] + local * square) + half * half * e[i] * single[i]
