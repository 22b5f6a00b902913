"""What the commands that compute from an input file share: flags, start and exit status."""

import atexit
import gc
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import typer

from stdask.cli import options
from stdask.cli.status import Status
from stdask.cli.team import Team, with_team

if TYPE_CHECKING:
    from stdask.input.settings import Settings
    from stdask.job.journal import Mode
    from stdask.parallel.executor import Executor
    from stdask.setup.setup import Setup
    from stdask.storage.output import Output


@dataclass(frozen=True)
class JobCall:
    """The input and the flags that a command such as `run` was given."""

    settings: "Settings"
    output: "Output"
    mode: "Mode"
    executor: Callable[[], "Executor"]
    """A call that starts the workers. Check all that can be checked before it."""

    def checked_setup(self, check_output: "Callable[[Output, Setup, Mode], Setup]") -> "Setup":
        """Resolve the input, and let `check_output` refuse it before any worker starts."""
        from stdask.job.journal import resolve_for

        setup = resolve_for(self.output, self.settings, self.mode)
        gc.freeze()  # From here on, only new objects are collected.
        gc.enable()
        # The job checks this again, but here a refusal need not wait for workers to start.
        return setup if self.output.is_claimed() else check_output(self.output, setup, self.mode)


def job_command(work: Callable[[JobCall], bool]) -> Callable[..., None]:
    """Turn `work` into a CLI command. `work` does a job, and returns whether it converged."""

    def command(
        input_file: options.InputFile,
        output: options.OutputStore = None,
        *,
        team: Team,
        resume: options.Resume = False,
        overwrite: options.Overwrite = False,
    ) -> None:
        # Start and exit are quicker if the garbage collector leaves the libraries' objects alone.
        gc.disable()
        atexit.register(gc.freeze)
        with team.on_demand("Continue with --resume.") as executor:
            from stdask.input.input_file import load_settings

            settings = load_settings(input_file)

            from stdask.job.journal import Mode
            from stdask.storage.output import Output

            target = Output((output or input_file.with_suffix(".zarr")).absolute())
            converged = work(JobCall(settings, target, Mode.of(resume, overwrite), executor))
        raise typer.Exit(Status.DONE if converged else Status.UNCONVERGED)

    command.__name__, command.__doc__ = work.__name__, work.__doc__
    return with_team(command)
