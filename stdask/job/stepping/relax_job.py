"""The job of `stdask relax`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Self

from stdask.input.settings import Settings
from stdask.job.diagnosis.advice import advice
from stdask.job.interface import Job
from stdask.job.journal import Mode
from stdask.job.planning.plan import Forecast
from stdask.job.stepping.driver import StepObserver, drive
from stdask.job.stepping.optimiser import Optimiser
from stdask.job.stepping.relax import check_relax_output
from stdask.parallel.executor import Executor
from stdask.parallel.resources import Cores
from stdask.storage.output import Output
from stdask.words import counted

if TYPE_CHECKING:
    import xarray


class RelaxJob(Job):
    """The way of the atoms, and of the cell if asked, to the nearest minimum."""

    silent = StepObserver

    @classmethod
    def of(cls, settings: Settings, output: Output | None, mode: Mode) -> Self:
        Optimiser.check(settings)
        job = super().of(settings, output, mode)
        if mode is not Mode.RESUME:  # A resume may drop constraints, which `checked` decides.
            Optimiser.of(job.setup)
        return job

    def checked(self, output: Output, mode: Mode) -> Self:
        return replace(self, setup=check_relax_output(output, self.setup, mode))

    def compute(
        self, output: Output, mode: Mode, executor: Executor, observer: StepObserver
    ) -> bool:
        return drive(output, mode, self.setup, executor, observer)

    def shortfall(self, result: "xarray.Dataset") -> str | None:
        facts = result.attrs
        if facts["converged"]:
            return None
        if facts["scf_converged"]:
            return f"not relaxed after {counted(facts['steps'] - 1, 'step')}; raise relax.max_steps"
        return f"not converged: {advice(facts, result.history_residual.values.tolist())}"

    def forecast(self, cores: Cores, distributed: bool = False) -> Forecast:
        first = super().forecast(cores, distributed)
        return replace(first, assumption=f"for the first step, {first.assumption}")
