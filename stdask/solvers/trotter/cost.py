"""What a density pass of the paper's methods takes, from the set-up alone."""

import math
from dataclasses import replace

from stdask.arrays import Shape
from stdask.parallel.chunking import density_tasks
from stdask.parallel.halo import surround
from stdask.parallel.layout import Layout
from stdask.solvers.cost import PassCost
from stdask.solvers.interface import Fermions
from stdask.solvers.trotter.nodes import MIN_NODES
from stdask.solvers.trotter.quadrature import TimeIntegral
from stdask.solvers.trotter.trace import periods
from stdask.solvers.trotter.wave_mesh import WaveMesh
from stdask.system.filling import GivenParticles
from stdask.system.grid import Grid

# The typical iterations of a run and time nodes of a pass, in bulk and beside a surface.
_BULK_ITERATIONS, _BULK_NODES = 5, 11
_SURFACE_ITERATIONS, _SURFACE_NODES = 9, 22
# A factorization with a gradient term costs so many times more convolutions.
_GRADIENT_FACTOR = 10
# An ion deeper than a metal's takes this share more nodes per hartree, with smearing and without.
_METAL_DEPTH, _SMEARED_GROWTH, _SHARP_GROWTH = 2.5, 0.3, 2.0
# A deep ion's further nodes are late, and if sampled take this share of an early one's time.
_LATE_SHARE = 0.2
# In an open box, matrices take as long as FFTs on axes of so many points, and less on shorter ones.
_MATRIX_POINTS = 350
# The convolutions keep waves up to so many Fermi wave numbers along each axis.
_BANDWIDTH = 4.9
# In halos: how much longer an open axis is, on average over the steps of a convolution.
_OPEN_PADDING = 0.75
# A solid has about this share of the electrons that would fill its cell at their own density.
_LEAST_BULK_FILLING = 0.5
# The seconds and the bytes for each point on which a kernel is made, by whether the grid is
# orthogonal. The time nodes, and with them the kernels, are fitted about twice in a run.
_KERNEL_SECONDS, _KERNEL_BYTES = {True: 1.6e-7, False: 5.5e-9}, {True: 85, False: 16}
_FITS = 2
# A trace's time node takes so many convolutions, and its task so many further bytes, for each point
# and for each kept wave. Its stress takes so many further passes.
_TRACE_WORK, _TRACE_BYTES, _STRESS_PASSES = (2.0, 2.8), (30, 76), 1.4
# At this temperature in hartree, half of the time nodes beyond the fewest are left.
_HALVING_TEMPERATURE = 0.08


def pass_cost(
    integral: TimeIntegral, fermions: Fermions, layout: Layout, cores: int, threads: int
) -> PassCost:
    grid, depths = fermions.grid, integral.depths(fermions.grid)
    windows, team = density_tasks(layout, grid, depths, cores, threads)
    window_lengths = [
        [min(chunk + 2 * depth, length) for chunk in chunks]
        for chunks, depth, length in zip(windows.chunks, depths, grid.shape, strict=True)
    ]
    axes = zip(windows.largest_chunk, depths, grid.shape, grid.pbc, strict=True)
    window = [
        min(chunk + 2 * depth, length + (0 if periodic else round(_OPEN_PADDING * depth)))
        for chunk, depth, length, periodic in axes
    ]
    iterations = _BULK_ITERATIONS if is_bulk(fermions) else _SURFACE_ITERATIONS
    cost = PassCost(
        tasks=len(windows),
        team=team,
        window_points=math.prod(window),
        halo_overhead=math.prod(map(sum, window_lengths)) / grid.size - 1,
        iterations=iterations,
    )
    if integral.factorization.is_variational:
        return _of_trace(cost, integral, fermions, windows.largest_chunk)
    convolutions = _convolutions(integral, fermions)
    seconds, kernel_bytes = kernel_cost(grid, integral.halo or 0.0)
    # A process makes its kernels once, however many passes and tasks use them.
    uses = iterations * math.ceil(len(windows) / cores) / team
    return replace(
        cost,
        convolutions=convolutions * _kept_share(integral, fermions, window),
        task_seconds=_FITS * convolutions * seconds / uses,
        task_bytes=kernel_bytes,
    )


def _of_trace(cost: PassCost, integral: TimeIntegral, fermions: Fermions, chunk: Shape) -> PassCost:
    """The cost of a trace's pass, given its tasks."""
    grid, gas = fermions.grid, integral.gas
    _, spans = surround(tuple(slice(0, length) for length in chunk), grid, integral.depths(grid))
    box = tuple(span.stop - span.start for span in periods(spans, grid, integral.halo or 0.0))
    kept = math.prod(WaveMesh.within(grid, box, integral.trace_bandwidth).shape) / math.prod(box)
    nodes = _nodes(integral, fermions)
    if gas.is_thermal:
        nodes = MIN_NODES + (nodes - MIN_NODES) / (1 + gas.smearing / _HALVING_TEMPERATURE)
    passes = (2 if fermions.spin else 1) * (
        1 + bool(fermions.ions) * _STRESS_PASSES / cost.iterations
    )
    return replace(
        cost,
        window_points=math.prod(box),
        convolutions=passes * nodes * (_TRACE_WORK[0] + _TRACE_WORK[1] * kept),
        task_bytes=math.prod(box) * (_TRACE_BYTES[0] + _TRACE_BYTES[1] * kept),
    )


def kernel_cost(grid: Grid, halo: float) -> tuple[float, float]:
    """The seconds and the bytes that making one kernel takes.

    A finite halo is sampled to its end, however often it winds round the cell: along a line on
    an orthogonal grid, and else in a box.
    """
    if not 0 < halo < math.inf:
        return 0.0, 0.0
    radii = [min(halo / float(spacing), 1e50) for spacing in grid.plane_spacing]
    points = 8 * max(radii) if grid.orthogonal else math.prod(2.6 * r + 8 for r in radii)
    return _KERNEL_SECONDS[grid.orthogonal] * points, _KERNEL_BYTES[grid.orthogonal] * points


def is_bulk(fermions: Fermions) -> bool:
    """Whether the particles fill a periodic cell, and leave little vacuum."""
    grid, filling = fermions.grid, fermions.filling
    full = grid.volume * fermions.wave_number**3 / (3 * math.pi**2)
    particles = filling.particles if isinstance(filling, GivenParticles) else full
    return all(grid.pbc) and particles > _LEAST_BULK_FILLING * full


def _excess_depth(fermions: Fermions) -> float:
    species = fermions.ions.species if fermions.ions else ()
    return max([_METAL_DEPTH, *(-float(ion.potential.min()) for ion in species)]) - _METAL_DEPTH


def _is_sampled(integral: TimeIntegral, grid: Grid) -> bool:
    return integral.may_sample(grid, integral.halo or 0.0, integral.accuracy)


def _convolutions(integral: TimeIntegral, fermions: Fermions) -> float:
    star = integral.factorization
    per_node = len({leg for leg in star.legs if leg.kinetic}) + bool(star.hub)
    per_node *= _GRADIENT_FACTOR if star.gradient_leg else 1
    per_node *= 2 if fermions.spin else 1
    is_sampled = _is_sampled(integral, fermions.grid) and not star.local
    return per_node * _nodes(integral, fermions, _LATE_SHARE if is_sampled else 1.0)


def _nodes(integral: TimeIntegral, fermions: Fermions, late_share: float = 1.0) -> float:
    """The typical number of time nodes, of which a deep ion's further ones count by a share."""
    growth = _SMEARED_GROWTH if integral.gas.smearing else _SHARP_GROWTH
    nodes = _BULK_NODES if is_bulk(fermions) else _SURFACE_NODES
    return nodes * (1 + late_share * growth * _excess_depth(fermions))


def _kept_share(integral: TimeIntegral, fermions: Fermions, window: list[int]) -> float:
    """The share of a convolution's work that is left if waves beyond the density's are dropped."""
    grid = fermions.grid
    if not any(grid.pbc) and _is_sampled(integral, grid):
        return min(max(window) / _MATRIX_POINTS, 1)
    unlimited = integral.factorization.local or _excess_depth(fermions)
    if unlimited or not (any(grid.pbc) and grid.orthogonal):
        return 1.0
    kept = (min(step * _BANDWIDTH * fermions.wave_number / math.pi, 1) for step in grid.spacing)
    return math.prod(kept) ** 0.6  # the first steps still see the fine grid
