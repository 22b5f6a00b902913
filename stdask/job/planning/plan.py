"""What a run will need, worked out from its set-up alone. Nothing here allocates the grid."""

import math
import warnings
from dataclasses import dataclass, replace

from stdask.errors import InputError
from stdask.job.planning import cost
from stdask.parallel.executor import LEAST_LOOP_POINTS
from stdask.parallel.layout import Layout
from stdask.parallel.resources import Cores
from stdask.parallel.spectral import GridSpectrum, spectrum_of
from stdask.scf.preconditioner import coarse_spectrum, screening_model
from stdask.setup.resolve import resolve
from stdask.setup.setup import Setup
from stdask.solvers.cost import PassCost
from stdask.solvers.family import family_of
from stdask.terms.dispersion import dispersion_cost
from stdask.terms.solvent.solvation import solvent_grid
from stdask.words import by, in_bytes

# The preconditioner typically needs so many convolutions in an iteration.
_COARSE_CONVOLUTIONS = 10
# A run of at least so many seconds gets a hint at a basis that would be so many times faster.
_WORTH_A_HINT, _MANY_TIMES = 20.0, 3.0


@dataclass(frozen=True)
class Plan:
    """The chunks of a run on given workers, and its cost."""

    layout: Layout
    work: cost.Workload
    halo_overhead: float
    """The points that the solver reads again as halos, as a share of the grid."""
    memory: int | None
    """The bytes that all workers together may use, if there is a limit."""

    @property
    def fits(self) -> bool:
        """Whether the memory holds the run, if need be by spilling to disk."""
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
        return sum(cost.seconds(self.work).values())


@dataclass(frozen=True)
class Forecast:
    """The cost of a whole job on given cores."""

    plan: Plan
    """The plan of one structure, on the workers that it gets."""
    seconds: float
    assumption: str
    """What the time rests on, such as "if it takes 12 iterations"."""
    at_once: int = 1
    """How many structures are solved at the same time, each with the memory of `plan`."""
    unsaved_seconds: float = 0.0
    """The longest piece of work that has no checkpoint, such as one structure of a study."""

    @property
    def peak_memory(self) -> int:
        return self.at_once * self.plan.peak_memory


def plan(setup: Setup, cores: Cores, distributed: bool = False) -> Plan:
    """The plan on these cores. If `distributed`, even a single worker is a process of its own."""
    grid, layout = setup.grid, setup.layout(cores)
    family, scf = family_of(setup.settings.method.name), setup.settings.scf
    one_pass = family.cost(setup.method, setup.fermions, layout, cores.count, cores.threads)
    # The energy converges as the square of the density.
    typical = one_pass.iterations // 2 + 1 if scf.energy_tolerance else one_pass.iterations
    iterations = min(typical, scf.max_iterations)
    distributed = distributed or cores.mpi or cores.workers > 1
    least = LEAST_LOOP_POINTS["mpi" if cores.mpi else "cluster" if distributed else "threads"]
    fine, mixing = spectrum_of(grid, layout), setup.method.mixing
    screening = screening_model(grid.dimension, setup.fermions.wave_number, mixing.permittivity)
    coarse = coarse_spectrum(grid, layout, screening.cutoff, least)
    work = cost.Workload(
        atoms=setup.atom_count,
        points=grid.size,
        xc_points=math.prod(setup.method.xc_shape(grid)),
        poisson_points=fine.held_points,
        coarse_points=coarse.held_points,
        chunks=len(layout),
        coarse_chunks=len(coarse.field_layout),
        traded_bytes=_traded_bytes(fine, coarse, one_pass),
        stored_bytes=output_size(setup),
        solver=one_pass,
        iterations=iterations,
        history=min(iterations, mixing.depth),
        cores=cores,
        distributed=distributed,
    )
    if setup.interaction.solvent:
        work = replace(work, solvent_points=solvent_grid(grid).size)
    if setup.interaction.dispersion:
        work = replace(work, dispersion=dispersion_cost(grid, setup.atom_count))
    return Plan(layout, work, one_pass.halo_overhead, cores.memory)


def cheaper_plan(setup: Setup, usual: Plan) -> tuple[str, Plan] | None:
    """A `basis = ...` line for the input and its plan, if many times faster than `usual`."""
    if usual.seconds < _WORTH_A_HINT or not (basis := usual.work.solver.cheaper_basis):
        return None
    keys = {"basis": basis, "fragment": None, "halo": "auto"}
    line, method = f'basis = "{basis}"', setup.settings.method.model_copy(update=keys)
    try:
        with warnings.catch_warnings(action="ignore"):  # The warnings have been given already.
            changed = resolve(setup.settings.model_copy(update={"method": method}), setup.structure)
        check_fits(changed, usual.work.cores)
    except InputError:
        return None
    planned = plan(changed, usual.work.cores, usual.work.distributed)
    return (line, planned) if _MANY_TIMES * planned.seconds <= usual.seconds else None


def check_fits(setup: Setup, cores: Cores) -> None:
    """Refuse a run that the memory cannot hold even if it spills its fields to disk."""
    needs, memory = plan(setup, cores), cores.memory
    if memory is None:
        return
    solver, workers = needs.work.solver, cores.workers
    at_once = min(cores.threads, math.ceil(solver.tasks / workers))
    if at_once * solver.task_bytes > memory / workers and solver.kept_bytes:
        raise setup.settings.fault(
            f"one Kohn–Sham task needs about {in_bytes(solver.task_bytes)}, and a process with "
            f"{in_bytes(memory / workers)} would run {at_once} at once. Take {solver.smaller}, "
            "or more memory for each thread"
        )
    if needs.fits:
        return
    if solver.unspilled_bytes > needs.least_memory / 2:
        raise setup.settings.fault(
            f"the fragments' orbitals cannot spill to disk, so the run needs at least "
            f"{in_bytes(needs.least_memory)} of memory, and has {in_bytes(memory)}. Take "
            f"{solver.smaller}, or let `stdask plan` say how many nodes to ask for"
        )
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
    checkpoint = (
        (1 + setup.fermions.spin) * (8 + 2 * 4 * setup.method.mixing.depth) * setup.grid.size
    )
    return output_size(setup) + 2 * checkpoint


def _traded_bytes(fine: GridSpectrum, coarse: GridSpectrum, one_pass: PassCost) -> float:
    """The bytes that an iteration trades: transposes, the potential out, density and LDOS back."""
    solves = fine.transposed_bytes + _COARSE_CONVOLUTIONS * coarse.transposed_bytes
    return solves + 8 * fine.grid.size * (2 + one_pass.halo_overhead)
