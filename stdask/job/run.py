"""One run, from a resolved set-up to its result."""

import gc
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

from numpy.linalg import LinAlgError

from stdask.errors import RunError, StdaskWarning
from stdask.job.calculation import Calculation
from stdask.job.describe import describe, describe_restart
from stdask.job.diagnosis.broken_bond import BondWatch
from stdask.job.diagnosis.doubts import doubts
from stdask.job.diagnosis.low_spin import Lower, lower_spin
from stdask.job.diagnosis.revision import revise
from stdask.job.journal import Journal, Mode, check_output, is_finished
from stdask.job.observables import electrons
from stdask.job.observables.forces import forces_and_stress, why_no_forces
from stdask.job.planning.plan import check_fits
from stdask.job.small_system import converge
from stdask.job.start import state_after_revision, with_start
from stdask.parallel.executor import Executor, WorkerLost
from stdask.parallel.layout import Layout
from stdask.scf.problem import Problem
from stdask.scf.state import Iteration, Record, State
from stdask.setup.setup import Setup
from stdask.signals import Stop, Stopped, stop_signals
from stdask.solvers.interface import Workshop
from stdask.storage.output import Output
from stdask.storage.progress import remove_progress
from stdask.storage.result import Contents, in_memory, seal, write_arrays

if TYPE_CHECKING:
    import xarray

T = TypeVar("T")
# If workers are lost more often than this with no progress between, the cause will not go away.
_MOST_LOSSES = 3


class Observer:
    """Callbacks for the progress of a run. They do nothing unless overridden."""

    def started(self, setup: Setup, layout: Layout, executor: Executor) -> None: ...

    def began(self, work: str) -> None:
        """Long work has begun before the first iteration, such as fitting a basis."""

    def advanced(self, fraction: float) -> None:
        """The solver has done another `fraction` of an iteration. Any thread may call this."""

    def iterated(self, number: int, record: Record) -> None: ...

    def remarked(self, remark: str) -> None: ...

    def revised(self, cause: str) -> None:
        """The run has changed a default, and is about to be `started` again."""


def solve(setup: Setup, executor: Executor, observer: Observer) -> "xarray.Dataset":
    """Run the calculation and return its result in memory, writing nothing to disk."""
    run = Run(with_start(setup, executor), executor, observer)

    def attempt() -> "xarray.Dataset":
        calculation, last = run.iterate()
        result = run.with_electrons(run.contents(calculation, last), calculation, last)
        return in_memory(result, executor).assign_attrs(run.usage(0.0))

    return run.despite_losses(attempt)


def solve_into(
    output: Output, mode: Mode, setup: Setup, executor: Executor, observer: Observer
) -> bool:
    """Run and store the result; False if it was there already. A signal raises `Stopped`."""
    with stop_signals() as stop, output.claim() as lock:
        setup = check_output(output, setup, mode)
        if mode is Mode.RESUME and is_finished(output, setup):
            return False
        setup = with_start(setup, executor)
        resumed = mode is Mode.RESUME and output.exists()
        earlier = output.path if resumed else setup.settings.scf.start
        journal = Journal(output, lock, setup, executor, earlier)
        run = Run(setup, executor, observer, journal, stop)
        with journal.under_way(mode):
            run.despite_losses(lambda: _store(run, journal))
    return True


@dataclass
class Run:
    """A calculation from its start to its end, with checkpoints, signals and lost workers."""

    setup: Setup
    executor: Executor
    observer: Observer
    journal: Journal | None = None
    stop: Stop = field(default_factory=Stop)
    start: State | None = None
    """A state to start from in place of a guess or a checkpoint. Only one attempt uses it."""
    warned: set[str] = field(default_factory=set)
    """The warnings given so far. The steps of a relaxation share the set, so none is repeated."""
    temperature: float = 0.0
    """In a dynamics, the k_B T of the atoms, which the default smearing follows."""
    watch: BondWatch = field(default_factory=BondWatch)
    """Where a broken bond was last looked for. The steps of a relaxation share it."""
    _seconds: dict[str, float] = field(default_factory=dict)
    _most_iterations_reached: int = 0

    def __post_init__(self) -> None:
        self._is_cold = self.start is None
        self._begin()

    def _begin(self) -> None:
        check_fits(self.setup, self.executor.resources)
        self.layout = self.setup.layout(self.executor.resources)
        self.observer.started(self.setup, self.layout, self.executor)

    def move_to(self, setup: Setup, is_new: bool) -> None:
        """Make this the run of the same atoms at other positions. `is_new` if the grid is."""
        self.setup, self._is_cold, self._most_iterations_reached = setup, False, 0
        if is_new:
            self._begin()

    def despite_losses(self, attempt: Callable[[], T]) -> T:
        losses = 0
        while losses <= _MOST_LOSSES:
            before = self._most_iterations_reached
            with suppress(WorkerLost):
                return attempt()
            gc.collect()  # Dask's errors hold the lost attempt's fields in reference cycles
            losses = 1 if self._most_iterations_reached > before else losses + 1
            self.observer.remarked("A worker was lost; going back to the last saved state.")
        raise RunError(
            "workers keep dying, most likely for lack of memory; "
            "use more nodes, smaller grid.chunks or a lower --memory"
        )

    def iterate(self) -> tuple[Calculation, Iteration]:
        """Iterate to convergence or the iteration limit. A revision on the way changes `setup`."""
        start = time.perf_counter()
        while not (solved := self._iterate_until_revised(start)):
            self._begin()
        return solved

    def _iterate_until_revised(self, start: float) -> tuple[Calculation, Iteration] | None:
        scf = self.setup.settings.scf
        workshop = Workshop(converge, self.executor, self.observer.began, self._advanced)
        setup = replace(self.setup, method=self.setup.method.prepared(workshop))
        if setup.method is not self.setup.method:
            self.observer.began("computing")
        calculation = Calculation.of(setup, self.layout, self.executor, self._advanced)
        state = self._first_state(calculation)
        is_one_pass = bool(state.enough)
        if is_one_pass and isinstance(calculation.problem, Problem):
            calculation.problem.solver.expects_forces = True
        self._seconds["setup"] = time.perf_counter() - start
        steps = calculation.iterations(state)
        try:
            while True:
                last = next(steps)
                if last.record.converged and not (scf.energy_tolerance or is_one_pass):
                    last = calculation.in_double_precision(last)
                count = len(last.state.records)
                self._most_iterations_reached = max(self._most_iterations_reached, count)
                self.observer.iterated(count, last.record)
                if self._revise(calculation, last):
                    return None
                # A run that is resumed at its limit gets as many iterations again.
                if last.record.converged or count % scf.max_iterations == 0:
                    return calculation, calculation.with_xc_entropy(last)
                state = last.state
                del last  # its fields would otherwise live through the next iteration
                if self.journal:
                    with self.stop.deferred():
                        self.journal.note(state)
                    self.stop.check()
        except Stopped as stopped:
            cause = str(stopped)
        # Outside the handler, whose traceback holds the fields of the abandoned iteration.
        raise Stopped(f"{cause} {self._save_on_stop(state)}")

    def contents(self, calculation: Calculation, last: Iteration) -> Contents:
        """The result's arrays and attributes, with forces and stress if the method has them."""
        setup, start = calculation.setup, time.perf_counter()
        forces, stress = None, None
        with self._saving_on_stop(last):
            if not why_no_forces(setup.settings):
                forces, stress = forces_and_stress(calculation, last)
                self._seconds["forces"] = time.perf_counter() - start
            return describe(setup, last, self.warn_of_doubts(calculation, last), forces, stress)

    def with_electrons(
        self, result: Contents, calculation: Calculation, last: Iteration
    ) -> Contents:
        """`result` plus charges, exchange energies and levels, which only a final step needs."""
        start = time.perf_counter()
        with self._saving_on_stop(last):
            result |= electrons.charges_and_moments(calculation, last)
            result |= electrons.exchange_energies(calculation, last)
            try:
                result |= electrons.levels(calculation, last)
            except WorkerLost:
                raise
            except (RunError, MemoryError, LinAlgError) as error:  # not worth the whole run
                notes = self.warn([f"the result has no levels: {str(error) or 'out of memory'}"])
                result |= Contents({}, {"warnings": [*result.attributes["warnings"], *notes]})
        self._seconds["analysis"] = time.perf_counter() - start
        return result

    def warn_of_doubts(self, calculation: Calculation, last: Iteration) -> list[str]:
        """Warn of doubts about the solution, and return them after those about the input."""
        return [*self.setup.doubts, *self.warn(doubts(calculation, last, self.temperature > 0))]

    def warn(self, notes: list[str]) -> list[str]:
        for note in notes:
            if note not in self.warned:
                warnings.warn(note, StdaskWarning, stacklevel=2)
                self.warned.add(note)
        return notes

    def usage(self, io_seconds: float) -> dict[str, Any]:
        usage = self.executor.usage()
        return {
            "seconds": {**self._seconds, "io": io_seconds},
            "cores": self.executor.cores,
            "peak_memory": usage.peak_memory,
            "bytes_moved": usage.bytes_moved,
            "transfer_seconds": usage.transfer_seconds,
        }

    def _revise(self, calculation: Calculation, last: Iteration) -> bool:
        """Change a default if this iteration calls for that, and return whether it did."""
        if change := revise(calculation, last, temperature=self.temperature):
            revision, setup = change
        elif lower := self._lower_state(calculation, last):
            revision, setup, last = lower
        else:
            return False
        self.observer.revised(revision.cause)
        setup = with_start(setup, self.executor)
        self.start = state_after_revision(self.setup, last, setup, self.executor)
        self.setup, self._most_iterations_reached = setup, 0
        if self.journal:
            with self.stop.deferred():
                self.journal.revise(setup, self.start)
        return True

    def _lower_state(self, calculation: Calculation, last: Iteration) -> Lower | None:
        """A magnetic state below the one that the loop has converged to, if a try finds one."""
        remark, may_retry = self.observer.remarked, last.record.converged and self._is_cold
        lower = lower_spin(calculation, last, remark) if may_retry else None
        return lower or self.watch.lower_state(calculation, last, remark)

    def _first_state(self, calculation: Calculation) -> State:
        if state := self.start:
            self.start = None
            return state
        if not (self.journal and self.journal.checkpoints.latest):
            earlier = self.journal.earlier if self.journal else self.setup.settings.scf.start
            return calculation.first_state(earlier)
        state = self.journal.checkpoints.load(self.setup.method, self.layout, self.executor)
        self.observer.remarked(f"Resuming after iteration {len(state.records)}.")
        return state

    def _advanced(self, fraction: float) -> None:
        self.stop.check()  # a signal reaches the main thread alone
        self.observer.advanced(fraction)

    @contextmanager
    def _saving_on_stop(self, last: Iteration) -> Iterator[None]:
        """Save a checkpoint if a signal stops the work after the loop, which can take long."""
        try:
            yield
        except Stopped as stopped:
            raise Stopped(f"{stopped} {self._save_on_stop(_unfinished(last))}") from None

    def _save_on_stop(self, state: State) -> str:
        """Save a checkpoint, and return a sentence that tells the user whether that worked."""
        if not self.journal:
            return "Its state is not kept."
        with self.stop.deferred(), suppress(WorkerLost):
            if self.journal.save(state):
                return f"The state after iteration {len(state.records)} is saved."
        return "The last state could not be saved."


def publish(run: Run, journal: Journal, result: Contents, last: Iteration) -> None:
    """Store the result, and keep a checkpoint only if the loop has not converged."""
    output, start = journal.output, time.perf_counter()
    restart = describe_restart(last) | journal.bookmark()
    try:
        with output.publishing(journal.lock) as draft:
            write_arrays(draft, result, restart, run.executor)
            seconds = journal.seconds + time.perf_counter() - start
            seal(draft, {**result.attributes, **run.usage(seconds)})
    except WorkerLost:
        raise
    except RunError:
        journal.save(_unfinished(last))  # it may fit where the result did not
        raise
    if last.record.converged:
        journal.checkpoints.clear()
    else:
        journal.save(last.state)
    remove_progress(output)


def _store(run: Run, journal: Journal) -> None:
    calculation, last = run.iterate()
    result = run.with_electrons(run.contents(calculation, last), calculation, last)
    with run.stop.deferred():
        publish(run, journal, result, last)
    run.stop.dismiss()


def _unfinished(last: Iteration) -> State:
    """The state without its last record, so that a resumed run repeats that iteration."""
    return replace(last.state, records=last.state.records[:-1])
