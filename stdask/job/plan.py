"""What a run will need, worked out from its set-up alone. Nothing here allocates the grid."""

import math
from dataclasses import dataclass

from stdask.job import cost
from stdask.parallel.layout import Layout
from stdask.parallel.spectral import Spectrum
from stdask.scf import mixing
from stdask.setup.setup import Setup
from stdask.words import by, in_bytes

# The preconditioner's grid has so many points per Fermi wavelength.
_COARSE_POINTS_PER_WAVE = 4


@dataclass(frozen=True)
class Plan:
    """The chunks of a run on given workers, and its cost."""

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
    grid, cores = setup.grid, (workers or 1) * threads
    layout = setup.layout(cores, memory)
    each = setup.method.cost(setup.fermions, layout, cores, threads)
    scf = setup.settings.scf
    # The energy converges as the square of the density.
    typical = each.iterations // 2 + 1 if scf.energy_tolerance else each.iterations
    iterations = min(typical, scf.max_iterations)
    work = cost.Workload(
        atoms=setup.atom_count,
        points=grid.size,
        poisson_points=math.prod(Spectrum(grid, layout).box),
        coarse_points=_coarse_points(setup),
        chunks=len(layout),
        solver=each,
        iterations=iterations,
        history=min(iterations, mixing.DEPTH),
        workers=workers or 1,
        threads=threads,
        distributed=workers is not None,
    )
    return Plan(layout, work, each.halo_overhead, memory)


def check_fits(setup: Setup, cores: int, threads: int, memory: int | None) -> None:
    """Refuse a run that `memory` bytes cannot hold even if it spills its fields to disk."""
    needs = plan(setup, None, cores, memory)
    if memory is None:
        return
    solver, workers = needs.work.solver, max(1, cores // threads)
    at_once = min(threads, math.ceil(solver.tasks / workers))
    if at_once * solver.task_bytes > memory / workers and solver.kept_bytes:
        raise setup.settings.fault(
            f"one Kohn–Sham task needs about {in_bytes(solver.task_bytes)}, and a process with "
            f"{in_bytes(memory / workers)} would run {at_once} at once. Take a smaller "
            "method.fragment, method.halo or method.cutoff, or more memory for each thread"
        )
    if needs.fits:
        return
    raise setup.settings.fault(
        f"a grid of {by(setup.grid.shape)} points does not fit into "
        f"{in_bytes(memory)} of memory: it needs about {in_bytes(needs.peak_memory)}, or at least "
        f"{in_bytes(needs.least_memory)} if it spills to disk. Check grid.spacing, grid.chunks and "
        "system.repeat, or let `stdask plan` say how many nodes to ask for"
    )


def output_size(setup: Setup) -> int:
    """The result's bytes: the potential, each density with its restart offset, and the atoms."""
    components = 1 + setup.fermions.spin
    return (8 + components * (8 + 4)) * setup.grid.size + 5 * 8 * setup.atom_count


def disk_size(setup: Setup) -> int:
    """The most bytes on disk at once: the result, a checkpoint, and the one that replaces it.

    A checkpoint holds the density, and the mixer's residuals and steps in single precision.
    """
    checkpoint = (1 + setup.fermions.spin) * (8 + 2 * 4 * mixing.DEPTH) * setup.grid.size
    return output_size(setup) + 2 * checkpoint


def _coarse_points(setup: Setup) -> int:
    grid = setup.grid
    spacing = 2 * math.pi / setup.fermions.wave_number / _COARSE_POINTS_PER_WAVE
    axes = zip(grid.shape, grid.spacing, strict=True)
    shape = tuple(math.ceil(points * min(step / spacing, 1)) for points, step in axes)
    return math.prod(Spectrum(grid.with_shape(shape), Layout.whole(shape)).box)
