"""What a person sees of dynamics: a table of steps, and on a terminal the time that is left."""

import math
import time
from pathlib import Path

import numpy as np
from ase.units import Bohr, Hartree

from stdask.cli.md_rows import ensemble_row, in_kelvin, in_ps, trajectory_rows
from stdask.cli.step_report import StepReport
from stdask.cli.terminal import Rows, print_rows
from stdask.job.dynamics.integrator import Integrator
from stdask.job.dynamics.watch import Watch
from stdask.job.interface import Job
from stdask.parallel.executor import Executor
from stdask.setup.setup import Setup
from stdask.storage.steps import Step, TimeStep
from stdask.view.interface import view_of
from stdask.words import counted, duration

# A longer trajectory prints its first steps and then every tenth, or hundredth, and so on. Any
# step is printed that comes this many seconds after the last line.
_MOST_LINES, _FIRST_STEPS, _SILENT_SECONDS = 1000, 10, 300.0


class DynamicsReport(StepReport):
    """Prints the set-up, lines for the steps, and the drift and the averages."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._md = Integrator.of(job.setup).attributes()
        self._every = 10 ** max(0, math.ceil(math.log10(self._md["steps"] / _MOST_LINES)))
        self._decimals = max(4, -math.floor(math.log10(in_ps(self._md["timestep"]))))
        self._printed_at = -math.inf

    def aim_row(self) -> tuple[str, str]:
        return ensemble_row(self._md)

    def time_rows(self, setup: Setup, executor: Executor) -> Rows:
        forecast = self._job.forecast(executor.resources, not executor.in_process)
        return [("time", f"about {duration(forecast.seconds)}, {forecast.assumption}")]

    def heading(self) -> str:
        volume = f" {'volume / A^3':>12}" if self._md["ensemble"] == "npt" else ""
        columns = f"{'time / ps':>9} {'energy / Ha':>15} {'T / K':>7}{volume} conserved / meV/atom"
        return f"{'step':>7} {columns} passes seconds"

    def stepped(self, number: int, step: Step) -> None:
        assert isinstance(step, TimeStep)
        steps, now = self._md["steps"], time.monotonic()
        self._progress.count(number, steps, "step")
        is_due = number % self._every == 0 or now > self._printed_at + _SILENT_SECONDS
        if not (is_due or step.renewed or number < _FIRST_STEPS or number == steps):
            return
        self._printed_at = now
        line = f"{number:7d} {in_ps(step.time):9.{self._decimals}f} {step.energy:15.6f}"
        kelvin = in_kelvin(step.temperature)
        line += f" {kelvin:7.1f}" if kelvin < 1e5 else f" {kelvin:7.0f}"
        if self._md["ensemble"] == "npt":
            line += f" {abs(np.linalg.det(step.cell * Bohr)):12.3f}"
        change = (step.conserved_energy - Watch.of(step).first_energy) / len(step.positions)
        line += f" {1e3 * Hartree * change:+z20.4f} {step.iterations:6d} {step.seconds:7.2f}"
        print(line + ("  (set up afresh)" if step.renewed and number else ""), flush=True)

    def finished(self, path: Path, computed: bool) -> bool:
        facts, seconds = view_of(path).facts(), time.perf_counter() - self._start
        if computed:
            print(f"\nFinished {counted(self._md['steps'], 'step')} after {duration(seconds)}.")
        else:
            print("Finished already; to go on, raise md.steps.")
        print_rows([*trajectory_rows(facts), ("result", str(path))])
        return facts["finished"]
