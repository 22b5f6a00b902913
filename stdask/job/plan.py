"""What a run will need, worked out from its set-up alone. Nothing here allocates the grid."""

import math
from dataclasses import dataclass

from stdask.job import cost
from stdask.job.setup import Setup
from stdask.parallel.chunking import density_tasks
from stdask.parallel.layout import Layout
from stdask.parallel.spectral import Spectrum
from stdask.scf import mixing
from stdask.splitting.method import Method
from stdask.words import by, in_bytes

# The iterations and time nodes that a run takes are known only afterwards. These are typical.
_BULK_ITERATIONS = 8
_SURFACE_ITERATIONS = 14
_TIME_NODES = 10
_GRADIENT_TIME_NODES = 60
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
        return cost.worker_memory(self.work)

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
    iterations = min(_typical_iterations(setup), setup.settings.scf.max_iterations)
    work = cost.Workload(
        atoms=setup.atom_count,
        points=grid.size,
        poisson_points=math.prod(Spectrum(grid, layout).box),
        coarse_points=_coarse_points(setup),
        chunks=len(layout),
        window_points=math.prod(map(max, window_lengths)),
        windows=len(windows),
        team=team,
        convolutions=_convolutions(setup.method),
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


def _typical_iterations(setup: Setup) -> int:
    grid = setup.grid
    full = grid.volume * setup.wave_number**3 / (3 * math.pi**2)
    is_bulk = grid.periodic and (setup.particles or full) > _LEAST_BULK_FILLING * full
    return _BULK_ITERATIONS if is_bulk else _SURFACE_ITERATIONS


def _convolutions(method: Method) -> int:
    star = method.factorization
    per_node = len({leg for leg in star.legs if leg.kinetic}) + bool(star.hub)
    return per_node * (_GRADIENT_TIME_NODES if star.gradient_leg else _TIME_NODES)


def _coarse_points(setup: Setup) -> int:
    grid = setup.grid
    spacing = 2 * math.pi / setup.wave_number / _COARSE_POINTS_PER_WAVE
    axes = zip(grid.shape, grid.spacing, strict=True)
    shape = tuple(math.ceil(points * min(step / spacing, 1)) for points, step in axes)
    return math.prod(Spectrum(grid.with_shape(shape), Layout.whole(shape)).box)
