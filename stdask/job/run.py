"""One run, from a resolved set-up to its result."""

import warnings
from dataclasses import dataclass

from stdask.errors import StdaskWarning
from stdask.io.output import Output
from stdask.io.result import Result
from stdask.job.assemble import assemble, first_state
from stdask.job.describe import describe
from stdask.job.doubts import doubts
from stdask.job.setup import Setup
from stdask.parallel.executor import Executor
from stdask.parallel.layout import Layout
from stdask.scf.loop import Record, iterate


class Observer:
    """Hears how a run goes. This one ignores it."""

    def started(self, setup: Setup, layout: Layout, executor: Executor) -> None: ...

    def advanced(self, fraction: float) -> None:
        """Another fraction of a density pass is done. Any thread may call this."""

    def iterated(self, number: int, record: Record) -> None: ...


@dataclass(frozen=True, eq=False)
class Outcome:
    result: Result
    records: tuple[Record, ...]

    @property
    def converged(self) -> bool:
        return self.records[-1].converged

    def advice(self) -> str:
        """Why an unconverged run stopped, and what to try."""
        residuals = [record.residual for record in self.records]
        falling = len(residuals) < 10 or min(residuals[-5:]) < min(residuals[:-5]) / 2
        remedy = (
            "raise scf.max_iterations"
            if falling
            else "it has stalled: try method.smearing = 0.02, a finer grid or a larger tolerance"
        )
        return f"the residual is {residuals[-1]:.1e} after {len(residuals)} iterations; {remedy}"


def solve(setup: Setup, executor: Executor, observer: Observer) -> Outcome:
    scf, layout = setup.settings.scf, setup.layout(executor.cores)
    observer.started(setup, layout, executor)
    problem, precondition = assemble(setup, layout, executor)
    iterations = iterate(
        problem,
        first_state(setup, layout, executor),
        precondition,
        scf.tolerance,
        executor,
        observer.advanced,
    )
    while True:
        last = next(iterations)
        records = last.state.records
        observer.iterated(len(records), last.record)
        if last.record.converged or len(records) >= scf.max_iterations:
            break
        del last  # its fields would otherwise live through the next iteration
    notes = doubts(setup, last, executor)
    for note in notes:
        warnings.warn(note, StdaskWarning, stacklevel=2)
    return Outcome(describe(setup, last, notes), records)


def solve_into(
    output: Output, overwrite: bool, setup: Setup, executor: Executor, observer: Observer
) -> Outcome:
    with output.claim(overwrite):
        outcome = solve(setup, executor, observer)
        with output.publishing() as path:
            outcome.result.write(path, executor)
    return outcome
