"""A relaxation: one run after another, each from the density that the last ones predict."""

import time
import warnings
from dataclasses import dataclass, field, replace
from functools import partial, reduce

import numpy as np
from ase.units import Bohr, Hartree

from stdask.job.journal import Mode
from stdask.job.run import Observer, Run, publish
from stdask.job.start import first_state, with_start
from stdask.job.stepping.optimiser import Optimiser
from stdask.job.stepping.relax_journal import (
    StepJournal,
    check_relax_output,
    steps_so_far,
    with_steps,
)
from stdask.job.stepping.warm_start import WarmStart
from stdask.parallel.executor import Executor
from stdask.scf.state import Iteration, State
from stdask.setup.moving import MovingSetup
from stdask.setup.setup import Setup
from stdask.signals import Stop, Stopped, stop_signals
from stdask.storage.output import Output
from stdask.storage.progress import set_state
from stdask.storage.result import INPUT_PHYSICS, Contents
from stdask.storage.steps import Geometry, Step


class RelaxObserver(Observer):
    """It hears of every step's run too."""

    def stepped(self, number: int, step: Step) -> None:
        """A step is done and saved. The input is step 0."""


def relax_into(
    output: Output, mode: Mode, setup: Setup, executor: Executor, observer: RelaxObserver
) -> bool:
    """Store the result, and return False if it was there already. A signal raises `Stopped`."""
    with stop_signals() as stop, output.claim() as lock:
        setup = check_relax_output(output, setup, mode)
        optimiser, resumed = Optimiser.of(setup), mode is Mode.RESUME
        steps, pending = (
            steps_so_far(output, setup, optimiser) if resumed else ((), optimiser.following(()))
        )
        if pending is None:
            return False
        setup = with_start(setup, executor)
        with warnings.catch_warnings(action="ignore"):  # They were given at the time.
            moving = reduce(_followed, [*steps, pending][1:], MovingSetup.of(setup))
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
        relaxation = Relaxation(optimiser, observer, stop, moving, journal)
        try:
            relaxation.finish(overwrite=mode is Mode.OVERWRITE)
        except BaseException as error:
            set_state(output, "stopped" if isinstance(error, Stopped) else "failed")
            raise
    return True


@dataclass
class Relaxation:
    """The set-up, the journal and the warm start are those of the step under way."""

    optimiser: Optimiser
    observer: RelaxObserver
    stop: Stop
    moving: MovingSetup
    journal: StepJournal
    warm: WarmStart = field(default_factory=WarmStart)
    warned: set[str] = field(default_factory=set)

    def finish(self, overwrite: bool) -> None:
        run: Run | None
        run = self._run()
        if overwrite:
            self.journal.checkpoints.clear()
        if self.journal.steps:
            self.observer.remarked(f"Resuming at step {len(self.journal.steps)}.")
        run.warn(self._doubts(()))
        while run:
            self.journal.write_progress(())
            run = run.despite_losses(partial(self._take_step, run))
            self.stop.check()

    def _run(self, start: State | None = None) -> Run:
        setup, executor = self.journal.setup, self.journal.executor
        return Run(setup, executor, self.observer, self.journal, self.stop, start, self.warned)

    def _take_step(self, run: Run) -> Run | None:
        """The next step's run, or None once the result is stored."""
        start, journal, steps = time.perf_counter(), self.journal, self.journal.steps
        # If a worker is lost, so is the warm start.
        warm, self.warm = self.warm, WarmStart()
        calculation, last = run.iterate()
        if run.setup is not self.moving.current:  # It has revised its defaults.
            self.moving, warm = MovingSetup.of(run.setup), WarmStart()
            self.optimiser = Optimiser.of(journal.input_setup)
        result, relaxed, pending = run.contents(calculation, last), False, None
        with self.stop.deferred():
            if last.record.converged:
                steps += (self._step_of(result, last, time.perf_counter() - start),)
                pending = self.optimiser.following(steps)
                relaxed = pending is None
            notes = [*result.attributes["warnings"], *run.warn(self._doubts(steps))]
            if pending and not self._is_at_limit(steps, pending):
                return self._prepare(steps, pending, warm.after(run.setup, last, run.executor))
        facts = {"converged": relaxed, "warnings": notes, INPUT_PHYSICS: journal.input_physics}
        result = with_steps(result, steps, self.optimiser, facts)
        result = run.with_electrons(result, calculation, last)
        with self.stop.deferred():
            publish(run, journal, result, last)
            if last.record.converged:
                self.observer.stepped(len(steps) - 1, steps[-1])
        self.stop.dismiss()
        return None

    def _prepare(self, steps: tuple[Step, ...], pending: Geometry, warm: WarmStart) -> Run:
        """Save the finished steps with the start of the next, which a kill then cannot lose."""
        moving, executor = _followed(self.moving, pending), self.journal.executor
        setup = moving.current
        layout = setup.layout(executor.resources)
        state = warm.state(setup, layout, executor) or first_state(setup, None, layout, executor)
        journal = replace(self.journal, setup=setup, earlier=None, steps=steps, pending=pending)
        journal.save(state)
        self.moving, self.journal, self.warm = moving, journal, WarmStart(warm.earlier)
        self.observer.stepped(len(steps) - 1, steps[-1])
        return self._run(state)

    def _step_of(self, result: Contents, last: Iteration, seconds: float) -> Step:
        pending, forces = self.journal.pending, np.asarray(result.variables["forces"].data)
        stress = np.array(result.attributes.get("stress", np.zeros((3, 3))))
        place = replace(pending, cell=self.moving.structure.cell)
        return Step(
            place.positions,
            place.cell,
            pending.renewed,
            energy=last.record.energy,
            entropy_term=last.record.diagnostics.get("entropy_term", 0.0),
            forces=forces,
            stress=stress,
            max_force=self.optimiser.max_force(place, forces),
            max_stress=self.optimiser.max_stress(place, forces, stress),
            iterations=len(last.state.records),
            seconds=seconds,
        )

    def _is_at_limit(self, steps: tuple[Step, ...], pending: Geometry) -> bool:
        """A relaxation that is resumed at its limit gets as many moves again."""
        moves = sum(not step.renewed for step in steps)
        return not pending.renewed and moves > 0 and moves % self.optimiser.settings.max_steps == 0

    def _doubts(self, steps: tuple[Step, ...]) -> list[str]:
        notes, error = self.moving.doubts(), self.moving.current.method.force_error
        if self.optimiser.settings.max_force < error:
            notes.append(
                f"relax.max_force is below the {error * Hartree / Bohr:.2g} eV/angstrom by which "
                "the fragments' forces may err; raise it, or widen method.halo"
            )
        notes += self.optimiser.doubts()
        if self.optimiser.is_at_jump(steps):
            notes.append(
                "the stress jumps across zero as plane waves enter the basis, and cannot get below "
                "relax.max_stress; raise method.cutoff or method.kpoints"
            )
        return notes


def _followed(moving: MovingSetup, geometry: Geometry) -> MovingSetup:
    moved = moving.moved(geometry.positions, geometry.cell)
    return moved.renewed() if geometry.renewed else moved
