"""What a person sees of a relaxation: a line for each step, and on a terminal a bar below them."""

from pathlib import Path

import numpy as np
from ase.units import Bohr

from stdask.cli.relax_rows import in_ev_per_angstrom, in_gpa, relax_state, step_rows
from stdask.cli.rows import outcome_rows, time_rows
from stdask.cli.step_report import StepReport
from stdask.cli.terminal import Rows, print_rows
from stdask.job.interface import Job
from stdask.job.stepping.optimiser import Optimiser
from stdask.parallel.executor import Executor
from stdask.setup.setup import Setup
from stdask.storage.result import open_store
from stdask.storage.steps import Step
from stdask.view.summary import summarize


class RelaxReport(StepReport):
    """Prints the set-up, a line for each step, and the outcome."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._optimiser = Optimiser.of(job.setup)

    def time_rows(self, setup: Setup, executor: Executor) -> Rows:
        return time_rows(setup, executor, " for the first step")

    def heading(self) -> str:
        stress = f" {'stress / GPa':>12} {'volume / A^3':>12}" * self._optimiser.settings.cell
        return f"step {'energy / Ha':>19} {'force / eV/A':>12}{stress} iterations  seconds"

    def stepped(self, number: int, step: Step) -> None:
        line = f"{number:4d} {step.energy:19.8f} {in_ev_per_angstrom(step.max_force):12.4f}"
        if self._optimiser.settings.cell:
            volume = abs(np.linalg.det(step.cell * Bohr))
            line += f" {in_gpa(step.max_stress):12.3f} {volume:12.3f}"
        fresh = "  (set up afresh)" if step.renewed and number else ""
        print(f"{line} {step.iterations:10d} {step.seconds:8.2f}{fresh}", flush=True)

    def finished(self, path: Path, computed: bool) -> bool:
        facts = summarize(path)
        state = relax_state(facts)
        print(
            f"\n{state[0].upper()}{state[1:]}." if computed else "Relaxed already; nothing to do."
        )
        outcome = outcome_rows(facts, open_store(path))
        print_rows([*step_rows(facts), *outcome, ("result", str(path))])
        return facts["converged"]

    def aim_row(self) -> tuple[str, str]:
        settings = self._optimiser.settings
        aim = f"positions to {in_ev_per_angstrom(settings.max_force):.3g} eV/A"
        if settings.cell:
            aim += f", cell to {in_gpa(settings.stress_limit):.3g} GPa"
        if held := self._optimiser.held_axes:
            aim += f", but not along {' and '.join('abc'[axis] for axis in held)}"
        return "relax", "; ".join([aim, *self._optimiser.constraints.in_words()])
