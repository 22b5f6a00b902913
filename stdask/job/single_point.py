"""The job of `stdask run`: one self-consistent calculation."""

from dataclasses import replace
from typing import TYPE_CHECKING, Self

from stdask.job.diagnosis.advice import advice
from stdask.job.interface import Job
from stdask.job.journal import Mode, check_output
from stdask.job.run import Observer, solve, solve_into
from stdask.parallel.executor import Executor
from stdask.storage.output import Output

if TYPE_CHECKING:
    import xarray


class SinglePoint(Job):
    """The self-consistent density of one structure or model."""

    def checked(self, output: Output, mode: Mode) -> Self:
        return replace(self, setup=check_output(output, self.setup, mode))

    def compute(self, output: Output, mode: Mode, executor: Executor, observer: Observer) -> bool:
        return solve_into(output, mode, self.setup, executor, observer)

    def in_memory(self, executor: Executor) -> "xarray.Dataset":
        return solve(self.setup, executor, Observer())

    def shortfall(self, result: "xarray.Dataset") -> str | None:
        if result.attrs["converged"]:
            return None
        return f"not converged: {advice(result.attrs, result.history_residual.values.tolist())}"
