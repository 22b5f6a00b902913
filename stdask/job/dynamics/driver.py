"""Molecular dynamics: for each step one pass and the forces, with which the integrator goes on.

A step may cost less than a checkpoint, so only some steps get one. A job that is killed goes back
to its last checkpoint, and takes the same steps again. Its memory does not grow with the steps.
"""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError, RunError
from stdask.job.calculation import Calculation
from stdask.job.diagnosis.advice import advice
from stdask.job.dynamics.integrator import Integrator
from stdask.job.dynamics.journal import DynamicsJournal, check_md_output
from stdask.job.dynamics.shadow import Shadow, enough_residual
from stdask.job.journal import Mode, is_finished
from stdask.job.observables.forces import forces_and_stress
from stdask.job.run import Run, publish
from stdask.job.start import first_state, with_start
from stdask.job.stepping.bonding import faded_atoms
from stdask.job.stepping.driver import StepObserver, moved_to, solved_step
from stdask.parallel.executor import Executor, WorkerLost
from stdask.scf.minimisation import Minimisation
from stdask.scf.state import Iteration, State
from stdask.setup.moving import MovingSetup
from stdask.setup.setup import Setup
from stdask.signals import Stopped, stop_signals
from stdask.storage.output import Output
from stdask.storage.result import Contents
from stdask.storage.steps import Geometry, TimeStep
from stdask.storage.trajectory import Trajectory, bookmark_at

# A step that ends within this multiple of the tolerance counts as converged.
_NEARLY_CONVERGED = 10


def integrate(
    output: Output, mode: Mode, setup: Setup, executor: Executor, observer: StepObserver
) -> bool:
    """Store the trajectory, and return False if it was there already. A signal raises `Stopped`."""
    with stop_signals() as stop, output.claim() as lock:
        setup = with_start(check_md_output(output, setup, mode), executor)
        bookmark = bookmark_at(output) if mode is Mode.RESUME else None
        trajectory = Trajectory.at(output, bookmark)
        integrator, moving = Integrator.of(setup), MovingSetup.of(setup)
        if last := trajectory.last:
            integrator = integrator.after(last)
            if not integrator.following() and is_finished(output, setup):
                return False
            with warnings.catch_warnings(action="ignore"):  # The warnings were given at the time.
                moving = reduce(moved_to, trajectory.turns, moving)
        start = None if last else setup.settings.scf.start
        journal = DynamicsJournal(
            output, lock, moving.current, executor, start, input_setup=setup, trajectory=trajectory
        )
        run = Run(moving.current, executor, observer, journal, stop)
        with journal.under_way(mode):
            if last:
                observer.remarked(f"Resuming after step {last.number}.")
                journal.take_up(bookmark, run.layout)
            Dynamics(integrator, moving, run, journal, observer).finish()
    return True


@dataclass
class Dynamics:
    """A dynamics under way. Its journal holds the trajectory and the shadow."""

    integrator: Integrator
    moving: MovingSetup
    run: Run
    journal: DynamicsJournal
    observer: StepObserver
    state: State | None = None
    """A recent state of the loop, which a checkpoint holds in case a worker is lost."""

    def finish(self) -> None:
        self.journal.notes += self.run.warn(self.integrator.doubts(self.run.setup))
        try:
            while pending := self.integrator.following():
                self._despite_losses(partial(self._take_step, pending))
                self.run.stop.check()
            self._despite_losses(self._conclude)
        except Stopped as stopped:
            cause = f"Stopped by {self.run.stop.signal_name}."
            raise Stopped(f"{cause} {kept}" if (kept := self._save()) else str(stopped)) from None
        except RunError as error:
            raise RunError(f"{error}. {kept}" if (kept := self._save()) else str(error)) from None

    def _take_step(self, geometry: Geometry) -> None:
        begun, run, journal = time.perf_counter(), self.run, self.journal
        self._move_to(geometry)
        atoms = faded_atoms(run.setup, run.layout)
        run.executor.run(keep=atoms.fields)
        calculation, last = self._solve(journal.shadow.start(run.setup, atoms, run.executor))
        if not journal.shadow.charges:  # A revision may have changed the grid, or added spin.
            atoms = faded_atoms(run.setup, run.layout)
            journal.notes += run.warn_of_doubts(calculation, last)
        md = self.integrator.settings
        with_stress = self.integrator.needs_stress or journal.trajectory.count % md.save_every == 0
        forces, stress = forces_and_stress(calculation, _for_forces(calculation, last), with_stress)
        shadow = journal.shadow.after(run.setup, atoms, last, run.executor)

        step = self._step_of(last, forces, stress, time.perf_counter() - begun)
        if fault := self.integrator.fault(step):
            raise RunError(f"the dynamics has blown up in step {step.number}: {fault}")
        with run.stop.deferred():
            self.integrator, journal.shadow = self.integrator.after(step), shadow
            journal.trajectory = journal.trajectory.plus(step, md.save_every)
            self.state = State(last.state.density)
            journal.note(self.state)
            self.observer.stepped(step.number, step)

    def _move_to(self, geometry: Geometry) -> None:
        """Move the set-up. If that makes a new grid or box, the shadow and the journal follow."""
        run, journal, before = self.run, self.journal, self.moving
        if not journal.trajectory.last:
            return
        try:
            moving = before.moved(geometry.positions, geometry.cell)
        except InputError as error:
            raise RunError(f"the dynamics has blown up: {error}") from None
        doubts = moving.doubts() + self.integrator.doubts(moving.current)
        journal.notes += run.warn([note for note in doubts if note not in run.warned])
        with run.stop.deferred():
            run.move_to(moving.current, is_new=moving.anchor is not before.anchor)
            self.moving, journal.setup = moving, moving.current
            if moving.anchor is before.anchor:
                return
            journal.trajectory = journal.trajectory.turned(replace(geometry, renewed=False))
            shadow = journal.shadow if all(run.setup.grid.pbc) else Shadow()
            journal.shadow = shadow.on(run.layout, run.executor)
            self.state = first_state(run.setup, None, run.layout, run.executor)
            journal.save(self.state)

    def _solve(self, start: State | None) -> tuple[Calculation, Iteration]:
        run, setup = self.run, self.run.setup
        run.start, run.temperature = start, self._temperature()
        try:
            calculation, last = run.iterate()
        finally:
            if run.setup is not setup:
                self.moving, self.state = MovingSetup.of(run.setup), None
                if not self.journal.trajectory.last:  # The box may have changed.
                    self.integrator = Integrator.of(self.journal.input_setup)
        if not last.record.converged:
            self.journal.save(last.state)
            residuals = [record.residual for record in last.state.records]
            remedy = advice({"settings": run.setup.resolved_settings(run.layout)}, residuals)
            raise RunError(f"not converged in step {self.journal.trajectory.count}: {remedy}")
        return calculation, last

    def _temperature(self) -> float:
        """The thermostat's k_B T, or without one that of the atoms as they last moved."""
        integrator = self.integrator
        if integrator.settings.ensemble != "nve":
            return integrator.settings.temperature
        velocities = integrator.last.velocities if integrator.last else integrator.first_velocities
        return integrator.freedom.temperature(velocities)

    def _step_of(
        self, last: Iteration, forces: Array, stress: Array | None, seconds: float
    ) -> TimeStep:
        positions, cell = self.moving.structure.positions, self.moving.structure.cell
        geometry = Geometry(positions, cell, self.journal.trajectory.is_renewed_at(positions))
        stress = np.zeros((3, 3)) if stress is None else stress
        largest = self.integrator.max_force(geometry, forces), float(np.abs(stress).max())
        step = solved_step(geometry, last, forces, stress, largest, seconds)
        in_fragments = self.run.setup.method.force_error > 0
        return self.integrator.completed(step, last.record.residual, in_fragments)

    def _conclude(self) -> None:
        """Converge the last step's loop for the result's fields, which also tests its forces."""
        run, journal, step = self.run, self.journal, self.journal.trajectory.last
        assert step
        self._move_to(step)
        atoms = faded_atoms(run.setup, run.layout)
        start = journal.shadow.earlier().start(run.setup, atoms, run.executor)
        calculation, last = self._solve(start)
        result = run.with_electrons(run.contents(calculation, last), calculation, last)
        journal.notes += result.attributes["warnings"]
        error = _force_error(run.setup, step, np.asarray(result.variables["forces"].data))
        with run.stop.deferred():
            journal.flush()
            log = journal.trajectory.log
            result |= Contents(log.variables(), {"steps": len(log), "force_error": error})
            publish(run, journal, journal.described(result, finished=True), last)
        run.stop.dismiss()

    def _despite_losses(self, attempt: Callable[[], None]) -> None:
        """Call `Run.despite_losses`. A lost worker takes the shadow along, which begins anew."""

        def forgetful() -> None:
            try:
                attempt()
            except WorkerLost:
                self.journal.shadow, self.state = Shadow(), None
                raise

        self.run.despite_losses(forgetful)

    def _save(self) -> str:
        """Save the finished steps as the job ends early, and return a sentence on them, if any."""
        if not (last := self.journal.trajectory.last):
            return ""
        with self.run.stop.deferred(), suppress(WorkerLost, RunError):
            if not self.state:  # Only the steps can be written, but the checkpoint may be older.
                self.journal.flush()
            if not self.state or self.journal.save(replace(self.state)):
                return f"The steps up to {last.number} are saved."
        return "The last steps could not be saved."


def _force_error(setup: Setup, step: TimeStep, converged: Array) -> float | None:
    """The error of a step's forces. None if the step has converged, while the others need not."""
    is_converged = step.residual <= _NEARLY_CONVERGED * setup.settings.scf.tolerance
    if is_converged and enough_residual(setup):
        return None
    return float(np.sqrt(np.mean((converged - step.forces) ** 2)))


def _for_forces(calculation: Calculation, last: Iteration) -> Iteration:
    """The iteration with its best density. In a minimisation, that is the one after its step."""
    if not isinstance(calculation.problem, Minimisation):
        return last
    return replace(last, density=last.state.density.map(np.absolute).map(np.asarray, float))
