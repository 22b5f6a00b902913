"""What a run will need, worked out from its set-up alone. Nothing here allocates the grid."""

import math
from dataclasses import dataclass

from stdask.job import cost
from stdask.parallel.chunking import density_tasks
from stdask.parallel.layout import Layout
from stdask.parallel.spectral import Spectrum
from stdask.scf import mixing
from stdask.setup.resolve import Setup
from stdask.words import by, in_bytes

# The iterations and their time nodes are known only afterwards. These are typical.
_BULK_ITERATIONS, _BULK_NODES = 5, 11
_SURFACE_ITERATIONS, _SURFACE_NODES = 9, 22
_GRADIENT_FACTOR = 10
# An ion deeper than a metal's takes this share more nodes per hartree, with smearing and without.
_METAL_DEPTH, _SMEARED_GROWTH, _SHARP_GROWTH = 2.5, 0.3, 2.0
# In Fermi wave numbers: what the convolutions keep along an axis that one block holds whole.
_BANDWIDTH = 4.9
# In halos: how much longer an open axis is, on average over the steps of a convolution.
_OPEN_PADDING = 0.75
# A solid has about this share of the electrons that would fill its cell at their own density.
_LEAST_BULK_FILLING = 0.5
# The preconditioner's grid has so many points per Fermi wavelength.
_COARSE_POINTS_PER_WAVE = 4


@dataclass(frozen=True)
class Plan:
    layout: Layout
    work: cost.Workload
    halo_overhead: float
    """The points that a density pass reads twice, over those of the grid."""
    memory: int | None
    """What the workers may use together."""

    @property
    def fits(self) -> bool:
        """If need be, by spilling."""
        return self.memory is None or self.least_memory <= self.memory

    @property
    def peak_memory(self) -> int:
        return cost.peak_memory(self.work)

    @property
    def worker_memory(self) -> int:
        """Of the fullest worker."""
        return cost.worker_memory(self.work, preconditions=True)

    @property
    def plain_worker_memory(self) -> int:
        return cost.worker_memory(self.work, preconditions=False)

    @property
    def least_memory(self) -> int:
        return cost.least_memory(self.work)

    @property
    def seconds(self) -> float:
        return cost.seconds(self.work)


def plan(setup: Setup, workers: int | None, threads: int, memory: int | None) -> Plan:
    """For worker processes, or with None for the driver's own, that share `memory` bytes."""
    grid, depths = setup.grid, setup.method.depths(setup.grid)
    cores = (workers or 1) * threads
    layout = setup.layout(cores, memory)
    windows, team = density_tasks(layout, grid, depths, cores, threads)
    window_lengths = [
        [min(chunk + 2 * depth, length) for chunk in chunks]
        for chunks, depth, length in zip(windows.chunks, depths, grid.shape, strict=True)
    ]
    padding = 0 if grid.periodic else _OPEN_PADDING
    window = [
        min(chunk + 2 * depth, length + round(padding * depth))
        for chunk, depth, length in zip(windows.largest_chunk, depths, grid.shape, strict=True)
    ]
    iterations = _BULK_ITERATIONS if _is_bulk(setup) else _SURFACE_ITERATIONS
    iterations = min(iterations, setup.settings.scf.max_iterations)
    work = cost.Workload(
        atoms=setup.atom_count,
        points=grid.size,
        poisson_points=math.prod(Spectrum(grid, layout).box),
        coarse_points=_coarse_points(setup),
        chunks=len(layout),
        window_points=math.prod(window),
        windows=len(windows),
        team=team,
        convolutions=_convolutions(setup) * _kept_share(setup, window),
        iterations=iterations,
        history=min(iterations, mixing.DEPTH),
        workers=workers or 1,
        threads=threads,
        distributed=workers is not None,
    )
    return Plan(layout, work, math.prod(map(sum, window_lengths)) / grid.size - 1, memory)


def check_fits(setup: Setup, cores: int, memory: int | None) -> None:
    """Refuse a run that `memory` bytes cannot hold even if it spills its fields to disk."""
    needs = plan(setup, None, cores, memory)
    if memory is None or needs.fits:
        return
    raise setup.settings.fault(
        f"a grid of {by(setup.grid.shape)} points does not fit into "
        f"{in_bytes(memory)} of memory: it needs about {in_bytes(needs.peak_memory)}, or at least "
        f"{in_bytes(needs.least_memory)} if it spills to disk. Check grid.spacing, grid.chunks and "
        "system.repeat, or let `stdask plan` say how many nodes to ask for"
    )


def output_size(setup: Setup) -> int:
    """The density, the potential, the offset for restarts and the atoms, in bytes."""
    return (8 + 8 + 4) * setup.grid.size + 5 * 8 * setup.atom_count


def _is_bulk(setup: Setup) -> bool:
    full = setup.grid.volume * setup.wave_number**3 / (3 * math.pi**2)
    return setup.grid.periodic and (setup.particles or full) > _LEAST_BULK_FILLING * full


def _excess_depth(setup: Setup) -> float:
    depths = (-float(one.potential.min()) for one in (setup.ions.species if setup.ions else ()))
    return max([_METAL_DEPTH, *depths]) - _METAL_DEPTH


def _convolutions(setup: Setup) -> float:
    star = setup.method.factorization
    per_node = len({leg for leg in star.legs if leg.kinetic}) + bool(star.hub)
    growth = _SMEARED_GROWTH if setup.method.gas.smearing else _SHARP_GROWTH
    nodes = (_BULK_NODES if _is_bulk(setup) else _SURFACE_NODES) * (
        1 + growth * _excess_depth(setup)
    )
    return per_node * nodes * (_GRADIENT_FACTOR if star.gradient_leg else 1)


def _kept_share(setup: Setup, window: list[int]) -> float:
    """What is left of a convolution's work on a grid that is finer than the density."""
    grid, star = setup.grid, setup.method.factorization
    unlimited = star.local or _excess_depth(setup)
    if unlimited or not (grid.periodic and grid.orthogonal):
        return 1.0
    kept = (min(step * _BANDWIDTH * setup.wave_number / math.pi, 1) for step in grid.spacing)
    axes = zip(kept, window, grid.shape, strict=True)
    # The first steps still see the fine grid.
    return math.prod(share for share, points, length in axes if points == length) ** 0.6


def _coarse_points(setup: Setup) -> int:
    grid = setup.grid
    spacing = 2 * math.pi / setup.wave_number / _COARSE_POINTS_PER_WAVE
    axes = zip(grid.shape, grid.spacing, strict=True)
    shape = tuple(math.ceil(points * min(step / spacing, 1)) for points, step in axes)
    return math.prod(Spectrum(grid.with_shape(shape), Layout.whole(shape)).box)
