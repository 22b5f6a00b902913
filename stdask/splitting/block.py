"""The density of one block of the grid, from the potential in and around it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np

from stdask.arrays import Array
from stdask.splitting.convolution import Convolution, Scratch, Span, select
from stdask.splitting.factorizations import Factorization
from stdask.splitting.fermi_gas import FermiGas
from stdask.splitting.nodes import TimeNodes
from stdask.system.grid import Grid


class BlockDensity(NamedTuple):
    density: Array
    states: Array
    """∂n/∂μ, the local density of states."""
    totals: Array
    """The block's share of N, ∂N/∂μ, E1, and of ∫|n − n′| for the companion weights' n′."""


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that turns a block of the potential into a block of the density."""

    grid: Grid
    factorization: Factorization
    gas: FermiGas
    mu: float
    halo: float
    nodes: TimeNodes | None
    single_precision: bool = False


def block_density(
    potential: Array,
    spans: tuple[Span, ...],
    recipe: Recipe,
    threads: int = 1,
    advance: Callable[[float], None] | None = None,
) -> BlockDensity:
    """The density at the points of `spans`. `advance` hears of each fraction of the work done."""
    energy = recipe.mu - potential
    if recipe.nodes is None:
        energy = select(energy, spans)
        density, states = recipe.gas.density(energy), recipe.gas.states(energy)
        pressure, deviation = recipe.gas.pressure(energy).sum(), 0.0
    else:
        nodes = recipe.nodes
        real = np.float32 if recipe.single_precision else np.float64
        shape = [span.stop - span.start for span in spans]
        density, states, difference = sums = [np.zeros(shape, real) for _ in range(3)]
        pressure = 0.0
        diagonals = _diagonals((energy - nodes.top).astype(real), spans, recipe, nodes, threads)
        del energy
        for index, diagonal in enumerate(diagonals):
            weight = nodes.density_weights[index]
            weights = [weight, weight * nodes.times[index], weight - nodes.companion_weights[index]]
            arrays = tuple(array[(None,) * (3 - array.ndim)] for array in sums)
            trace = _accumulate(
                arrays, diagonal[(None,) * (3 - diagonal.ndim)], np.array(weights, diagonal.dtype)
            )
            pressure += (nodes.pressure_weights[index] * trace).real
            if advance:
                advance(1 / len(nodes))
        deviation = np.abs(difference, out=difference).sum(dtype=float)
    totals = np.array([density.sum(dtype=float), states.sum(dtype=float), -pressure, deviation])
    return BlockDensity(density, states, totals * recipe.grid.point_volume)


def _diagonals(
    energy: Array, spans: tuple[Span, ...], recipe: Recipe, nodes: TimeNodes, threads: int
) -> Iterator[Array]:
    """(2πτ)^(D/2) ⟨r|U|r⟩ at each time node, with −V replaced by `energy`."""
    grid, star = recipe.grid, recipe.factorization
    leg_radius, hub_radius = _share_halo(star, recipe.halo)
    # Outside an open box the legs level off, so an untruncated hub needs only some of them.
    margins = [
        points // 3 if math.isinf(hub_radius) else int(hub_radius / spacing)
        for points, spacing in zip(grid.shape, grid.plane_spacing, strict=True)
    ]
    if not leg_radius:
        joints = tuple(Span(0, span.length, span.length, span.wraps) for span in spans)
    else:
        joints = tuple(span.widened(margin) for span, margin in zip(spans, margins, strict=True))

    legs = list(dict.fromkeys(star.legs))
    scratches = [Scratch(np.result_type(energy, 1j).type) for _ in legs]
    inner = [Convolution(grid, leg_radius, joints, scratch, threads) for scratch in scratches]
    outer_spans = tuple(span.within(joint) for span, joint in zip(spans, joints, strict=True))
    outer = Convolution(grid, hub_radius, outer_spans, scratches[0], threads)
    sources = [_exponentials(leg.potential * energy, nodes.times) for leg in legs]
    local = _exponentials(star.local * select(energy, spans), nodes.times) if star.local else None
    del energy

    for time in nodes.times:
        factors = [
            convolve(next(source), leg.kinetic * time)
            for leg, source, convolve in zip(legs, sources, inner, strict=True)
        ]
        product = factors[0]
        if len(star.legs) == 2:
            product = np.multiply(product, factors[-1], out=scratches[0].writable(product))
        diagonal = outer(product, star.hub * time)
        if local:
            diagonal = np.multiply(diagonal, next(local), out=scratches[0].writable(diagonal))
        yield diagonal


def _share_halo(star: Factorization, halo: float) -> tuple[float, float]:
    """The radii of the legs' and the hub's kernels, in proportion to their Gaussians' widths."""
    leg, hub = max(leg.kinetic for leg in star.legs) ** 0.5, star.hub**0.5
    return (halo * leg / (leg + hub) if leg else 0.0, halo * hub / (leg + hub) if hub else 0.0)


def _exponentials(energy: Array, times: Array) -> Iterator[Array]:
    """exp(τ energy) at evenly spaced times, each from the last by one multiplication."""
    value, step = _exp(times[0], energy), _exp(times[1] - times[0], energy)
    del energy
    while True:
        yield value
        value *= step


def _exp(time: complex, energy: Array) -> Array:
    # Real functions are vectorised where the complex exponential is not.
    result = np.empty(energy.shape, np.result_type(energy, 1j))
    phase = float(time.imag) * energy
    np.cos(phase, out=result.real)
    np.sin(phase, out=result.imag)
    if time.real:
        # The floor is far below rounding, and keeps slow subnormal numbers out of the FFTs.
        floor = 2 * math.log(np.finfo(energy.dtype).eps)
        result *= np.exp(np.maximum(float(time.real) * energy, floor))
    return result


@numba.njit(nogil=True, cache=True, fastmath=True)
def _accumulate(sums: tuple[Array, ...], diagonal: Array, weights: Array) -> complex:
    """Add one node to the three sums, and return its trace."""
    trace = 0j
    density, states, difference = sums
    first, second, third = weights
    for i in range(diagonal.shape[0]):
        for j in range(diagonal.shape[1]):
            for k in range(diagonal.shape[2]):
                value = diagonal[i, j, k]
                density[i, j, k] += (first * value).real
                states[i, j, k] += (second * value).real
                difference[i, j, k] += (third * value).real
                trace += value
    return trace
