"""The momentum density n(p) = 2⟨p|η(μ − H)|p⟩, the other diagonal of the density's operator.

A periodic cell stands for its infinite crystal, and an open box is one period of a wider one.
"""

import math
from collections.abc import Sequence

import ducc0
import numpy as np

from stdask.arrays import Array
from stdask.compiled import compiled
from stdask.errors import InputError
from stdask.solvers.trotter.density_matrix import continued
from stdask.solvers.trotter.propagator import exponentials, propagated
from stdask.solvers.trotter.quadrature import TimeIntegral
from stdask.solvers.trotter.step_rule import StepRule
from stdask.system.fermi_gas import FermiGas
from stdask.system.grid import Grid, fast_lengths

# The factor by which an open box is widened, by dimension. Images fade slowly in few dimensions.
_WIDENING = {1: 16.0, 2: 3.0, 3: 1.5}
# Thomas–Fermi's n(p) refines the grid up to so many points and times, and bins its energies.
_FINE_POINTS, _MOST_REFINEMENT, _BINS = 1 << 21, 16, 2048
_BATCH_POINTS = 1 << 20
# Limits on waves × nodes, for memory; and on momenta × nodes × points, for half an hour of time.
_MOST_ENTRIES, _MOST_WORK = 4e8, 2e10


def momentum_density(
    potential: Array, mu: float, grid: Grid, integral: TimeIntegral, momenta: Array
) -> Array:
    """n(p) at each row p of `momenta`, with two particles in each state."""
    chain, fermi_energy = integral.factorization.chain, mu - potential
    if len(chain) <= 5:
        return _thomas_fermi(fermi_energy, grid, integral.gas, momenta)
    top = integral.factorization.highest_energy(fermi_energy.min(), fermi_energy.max())
    if top + integral.gas.tail(1e-10) <= 0:
        return np.zeros(len(momenta))
    rule, (fermi_energy, box) = StepRule.of(integral.gas, top), _widened(fermi_energy, grid)
    diagonal = _of_seven_factors if chain[0] or chain[-1] else _of_five_factors
    occupations = diagonal(fermi_energy, box, chain, rule, momenta)
    return 2 * box.volume / (2 * math.pi) ** grid.dimension * occupations


def _thomas_fermi(fermi_energy: Array, grid: Grid, gas: FermiGas, momenta: Array) -> Array:
    """n(p) from the volume in which p²/2 < μ − V, as any factorization with one V gives it."""
    from scipy.ndimage import zoom

    # On the grid's own points that volume would be a staircase.
    factor = int(np.clip((_FINE_POINTS / grid.size) ** (1 / grid.dimension), 1, _MOST_REFINEMENT))
    mode = "grid-wrap" if all(grid.pbc) else "nearest"
    fine = zoom(fermi_energy, factor, mode=mode, grid_mode=True) if factor > 1 else fermi_energy
    filled = fine[fine > -gas.tail(1e-12)]
    if not filled.size:
        return np.zeros(len(momenta))
    parts = np.array_split(np.sort(filled), min(filled.size, _BINS))
    levels, counts = np.array([part.mean() for part in parts]), np.array(list(map(len, parts)))
    kinetic = np.vecdot(momenta, momenta) / 2
    if len(energies := np.unique(kinetic)) > _BINS:
        energies = np.linspace(0, fine.max() + gas.tail(1e-12), _BINS)
    step = FermiGas(0, gas.smearing, gas.occupation).density
    shares = np.interp(kinetic, energies, [counts @ step(levels - energy) for energy in energies])
    particles = grid.point_volume * gas.density(fermi_energy).sum()
    return shares * particles / (counts @ gas.density(levels)) / (2 * math.pi) ** grid.dimension


def _widened(values: Array, grid: Grid) -> tuple[Array, Grid]:
    wider = fast_lengths(_WIDENING[grid.dimension] * np.array(grid.shape))
    shape = tuple(np.where(grid.pbc, grid.shape, wider).tolist())
    indices = [
        np.arange(new) - (new - old) // 2 for new, old in zip(shape, grid.shape, strict=True)
    ]
    cell = grid.steps * np.array(shape)[:, None]
    return continued(values, indices, grid), Grid(cell, shape, (True,) * len(shape), grid.origin)


def _of_five_factors(
    fermi_energy: Array, box: Grid, chain: Sequence[float], rule: StepRule, momenta: Array
) -> Array:
    """⟨p|U|p⟩ = exp(−τ(y₁ + y₂)p²/2) Σ_G f₁(−G) f₂(G) exp(−τy₀|p + G|²/2), a convolution.

    The f are the Fourier coefficients of exp(τx(μ − V)). For each G, the sum over the nodes is
    tabulated as a function of the kinetic energy.
    """
    _, y1, x1, y0, x2, y2, _ = chain
    vectors = _wave_vectors(box)
    # Any other G gives every p more than the highest kinetic energy.
    near = np.flatnonzero(np.vecdot(vectors, vectors) * y0 * (y1 + y2) <= 2 * rule.highest)
    if len(near) * len(rule.times) > _MOST_ENTRIES:
        raise InputError("the cell is too large for a momentum density; take a smaller one")
    mirrors = np.ravel_multi_index(
        np.negative(np.unravel_index(near, box.shape)), box.shape, "wrap"
    )
    sources = {x: exponentials(x * fermi_energy, rule.times) for x in (x1, x2)}
    products = np.empty((len(rule.times), len(near)), np.complex64)
    for row, weight in zip(products, rule.weights, strict=True):
        waves = {x: ducc0.fft.c2c(next(source), inorm=2).ravel() for x, source in sources.items()}
        row[:] = weight * waves[x1][mirrors] * waves[x2][near]

    energies, step = np.linspace(0, rule.highest, max(4 * len(rule.times), 512), retstep=True)
    decays, result = np.exp(-np.outer(rule.times, energies)), np.zeros(len(momenta))
    outer = (y1 + y2) * np.vecdot(momenta, momenta) / (2 * step)
    for start in range(0, len(near), batch := _BATCH_POINTS // len(energies)):
        part = products[:, start : start + batch].T
        tables = part.real @ decays.real - part.imag @ decays.imag
        shifts = vectors[near[start : start + batch]]
        _add_lookups(result, momenta, outer, shifts, y0 / (2 * step), tables)
    return result


@compiled(fastmath=True)
def _add_lookups(
    result: Array, momenta: Array, outer: Array, shifts: Array, inner: float, tables: Array
) -> None:
    """Add each table's value at the place outer + inner |p + G|²."""
    for row in range(len(tables)):
        table = tables[row]
        for index in range(len(result)):
            place = outer[index]
            for axis in range(momenta.shape[1]):
                place += inner * (momenta[index, axis] + shifts[row, axis]) ** 2
            if place < len(table) - 1:
                entry = int(place)
                result[index] += table[entry] + (place - entry) * (table[entry + 1] - table[entry])


def _of_seven_factors(
    fermi_energy: Array, box: Grid, chain: Sequence[float], rule: StepRule, momenta: Array
) -> Array:
    """The occupation of each momentum. No sum factors here, so each plane wave is propagated."""
    most = int(_MOST_WORK / (len(rule.times) * box.size))
    if len(momenta) > most:
        raise InputError(
            f'momenta: "st7-finite" propagates each by itself, which for over {most:,} would take '
            'too long here; ask for fewer, or take "st5"'
        )
    vectors, result = _wave_vectors(box), np.zeros(len(momenta))
    for start in range(0, len(momenta), batch := max(1, _BATCH_POINTS // 16 // box.size)):
        shifted = vectors + momenta[start : start + batch, None]
        kinetic = np.vecdot(shifted, shifted).reshape(-1, *box.shape) / 2
        columns = propagated(np.ones(kinetic.shape), fermi_energy, kinetic, chain, rule.times)
        for weight, column in zip(rule.weights, columns, strict=True):
            result[start : start + batch] += (weight * column.reshape(len(column), -1).mean(1)).real
    return result


def _wave_vectors(box: Grid) -> Array:
    """The Cartesian wave vectors of a box's Fourier mesh, one in each row."""
    components = np.broadcast_arrays(*box.wave_vectors(list(map(np.fft.fftfreq, box.shape))))
    return np.stack(components, axis=-1).reshape(-1, box.dimension)
