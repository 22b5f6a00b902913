"""The driver of a relaxation: it solves each geometry, saves the step, and asks for the next.

Its time for a step and its memory do not grow with the number of steps.
"""

import time
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain, islice

import numpy as np

from stdask.arrays import Array
from stdask.job.describe import input_attributes
from stdask.job.journal import Journal, Mode, is_finished
from stdask.job.run import Observer, Run, publish
from stdask.job.start import first_state, with_start
from stdask.job.stepping.cycle import Cycle
from stdask.job.stepping.optimiser import Optimiser
from stdask.job.stepping.relax import check_relax_output, describe_relaxation, relax_physics
from stdask.parallel.executor import Executor
from stdask.scf.state import Iteration, Record, State
from stdask.setup.moving import MovingSetup
from stdask.setup.resolve import revised
from stdask.setup.setup import Setup
from stdask.signals import Stop, stop_signals
from stdask.storage.checkpoint import Checkpoints
from stdask.storage.output import Output
from stdask.storage.progress import write_progress
from stdask.storage.result import CHOICES, INPUT_PHYSICS, Contents, open_store
from stdask.storage.step_log import StepLog
from stdask.storage.steps import Geometry, Step, read_steps, step_count


class StepObserver(Observer):
    """Callbacks for the steps, beside those for the run of each step."""

    def stepped(self, number: int, step: Step) -> None:
        """A step is done and saved. The input is step 0."""


def drive(
    output: Output,
    mode: Mode,
    setup: Setup,
    executor: Executor,
    observer: StepObserver,
) -> bool:
    """Store the result, and return False if it was there already. A signal raises `Stopped`."""
    with stop_signals() as stop, output.claim() as lock:
        setup, resumed = check_relax_output(output, setup, mode), mode is Mode.RESUME
        steps, pending = StepLog(output.steps), Optimiser.of(setup).following()
        if resumed and (checkpoints := Checkpoints(output.work)).latest:
            steps, pending = StepLog.of_checkpoint(output.steps, checkpoints.open())
        elif resumed and output.exists():
            steps, pending = _after_result(output, setup)
        if pending is None:
            return False
        optimiser, setup = _optimiser_after(setup, steps), with_start(setup, executor)
        moving = MovingSetup.of(setup)
        with warnings.catch_warnings(action="ignore"):  # The warnings were given at the time.
            for geometry in islice(chain(steps, [pending]), 1, None):
                moving = moved_to(moving, geometry)
        earlier = output.path if resumed and output.exists() else setup.settings.scf.start
        journal = StepJournal(
            output,
            lock,
            moving.current,
            executor,
            earlier,
            input_setup=setup,
            steps=steps,
            pending=pending,
        )
        Driver(optimiser, Cycle(moving), journal, observer, stop).finish(mode)
    return True


def _optimiser_after(setup: Setup, steps: Iterable[Step]) -> Optimiser:
    return reduce(Optimiser.after, steps, Optimiser.of(setup))


def _after_result(output: Output, setup: Setup) -> tuple[StepLog, Geometry | None]:
    """The steps of a stored result, and the geometry to go on with if there is more to do."""
    store = open_store(output.path)
    count, pending = step_count(store), _optimiser_after(setup, read_steps(store)).following()
    if pending is None:
        if is_finished(output, setup):
            return StepLog(output.steps), None
        # A limit has changed. The last step is solved again, for a result that says so.
        count -= 1
        pending = next(islice(read_steps(store), count, None))
    return StepLog.of_steps(output.steps, read_steps(store, count)), pending


@dataclass(kw_only=True)
class StepJournal(Journal):
    """The journal of the step under way. Its checkpoints count the finished steps."""

    input_setup: Setup
    """The set-up of step 0, with the revisions of all steps."""
    steps: StepLog
    pending: Geometry

    def revise(self, setup: Setup, state: State) -> None:
        """Adopt a revised set-up. The step is marked `renewed`, so that a resume repeats it."""
        assert setup.structure and setup.revisions
        self.input_setup = revised(self.input_setup, setup.revisions)
        self.pending = Geometry(setup.structure.positions, setup.structure.cell, renewed=True)
        super().revise(setup, state)

    def write_progress(self, records: tuple[Record, ...]) -> None:
        write_progress(self.output, records, {"logged_steps": self.steps.written})

    def write_checkpoint(self, state: State) -> None:
        self.steps = self.steps.flushed()
        facts = input_attributes(self.input_setup, relax_physics(self.input_setup))
        job = Contents(self.steps.bookmark(self.pending), facts)
        self.checkpoints.save(state, job, self.executor)


@dataclass
class Driver:
    """A relaxation under way. A step counts only once it is saved, so a lost worker repeats it."""

    optimiser: Optimiser
    cycle: Cycle
    journal: StepJournal
    observer: StepObserver
    stop: Stop

    def finish(self, mode: Mode) -> None:
        run: Run | None
        run = self._run()
        with self.journal.under_way(mode):
            if self.journal.steps:
                self.observer.remarked(f"Resuming at step {len(self.journal.steps)}.")
            run.warn(self._doubts(Optimiser.of(self.journal.input_setup)))
            while run:
                run = self.cycle.despite_losses(run, partial(self._take_step, run))
                self.stop.check()

    def _run(self, start: State | None = None) -> Run:
        setup, executor, warned = self.journal.setup, self.journal.executor, self.cycle.warned
        return Run(setup, executor, self.observer, self.journal, self.stop, start, warned)

    def _take_step(self, run: Run) -> Run | None:
        """The next step's run, or None once the result is stored."""
        start, journal, before = time.perf_counter(), self.journal, self.cycle.moving
        calculation, last = self.cycle.solve(run)
        if self.cycle.moving is not before:  # A revision may have changed the box.
            self.optimiser = _optimiser_after(journal.input_setup, journal.steps)
        result, optimiser, steps = run.contents(calculation, last), self.optimiser, journal.steps
        with self.stop.deferred():
            step, pending = None, None
            if last.record.converged:
                step = self._step_of(result, last, time.perf_counter() - start)
                optimiser, steps = optimiser.after(step), steps.plus(step)
                pending = optimiser.following()
            notes = [*result.attributes["warnings"], *run.warn(self._doubts(optimiser))]
            if step and pending and not optimiser.pauses_before(pending):
                self.cycle.remember(last, run.executor)
                state = self._advance(optimiser, steps, pending)
                self.observer.stepped(len(steps) - 1, step)
                return self._run(state)
        facts = {
            "steps": len(steps),
            "scf_converged": last.record.converged,
            "converged": bool(step and not pending),
            "warnings": notes,
            INPUT_PHYSICS: relax_physics(journal.input_setup),
            CHOICES: journal.input_setup.choices,
        }
        result = describe_relaxation(result | Contents({}, facts), optimiser)
        result = run.with_electrons(result, calculation, last)
        with self.stop.deferred():
            journal.lock.confirm()
            publish(run, journal, result | Contents(steps.variables(), {}), last)
            if step:
                self.observer.stepped(len(steps) - 1, step)
        self.stop.dismiss()
        return None

    def _advance(self, optimiser: Optimiser, steps: StepLog, pending: Geometry) -> State:
        """Save the finished step with the start of the next, and return that start."""
        cycle = replace(self.cycle, moving=moved_to(self.cycle.moving, pending))
        setup, executor = cycle.moving.current, self.journal.executor
        layout = setup.layout(executor.resources)
        state = cycle.warm_state(executor) or first_state(setup, None, layout, executor)
        journal = replace(self.journal, setup=setup, earlier=None, steps=steps, pending=pending)
        journal.save(state)
        self.optimiser, self.cycle, self.journal = optimiser, cycle, journal
        journal.write_progress(())
        return state

    def _step_of(self, result: Contents, last: Iteration, seconds: float) -> Step:
        geometry = replace(self.journal.pending, cell=self.cycle.moving.structure.cell)
        forces = np.asarray(result.variables["forces"].data)
        stress = np.array(result.attributes.get("stress", np.zeros((3, 3))))
        largest = (
            self.optimiser.max_force(geometry, forces),
            self.optimiser.max_stress(geometry, forces, stress),
        )
        return solved_step(geometry, last, forces, stress, largest, seconds)

    def _doubts(self, optimiser: Optimiser) -> list[str]:
        return self.cycle.moving.doubts() + optimiser.doubts(self.cycle.moving.current)


def solved_step(
    geometry: Geometry,
    last: Iteration,
    forces: Array,
    stress: Array,
    largest: tuple[float, float],
    seconds: float,
) -> Step:
    """The step of a loop that has ended with `last`, given its `largest` force and stress."""
    return Step(
        geometry.positions,
        geometry.cell,
        geometry.renewed,
        energy=last.record.energy,
        entropy_term=last.record.diagnostics.get("entropy_term", 0.0),
        forces=forces,
        stress=stress,
        max_force=largest[0],
        max_stress=largest[1],
        iterations=len(last.state.records),
        seconds=seconds,
    )


def moved_to(moving: MovingSetup, geometry: Geometry) -> MovingSetup:
    moved = moving.moved(geometry.positions, geometry.cell)
    return moved.renewed() if geometry.renewed else moved
