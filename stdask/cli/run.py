"""`stdask run`, and every other command that computes a job from an input file."""

import atexit
import gc
import pkgutil
from collections.abc import Callable

import typer

from stdask.cli import options
from stdask.cli.status import Status
from stdask.cli.team import Team, with_team
from stdask.job.kinds import JobKind


def job_command(kind: JobKind) -> Callable[..., None]:
    """The command of one kind of job. All that can be refused is refused before workers start."""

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
            mode, report_class = Mode.of(resume, overwrite), pkgutil.resolve_name(kind.report)
            job = kind.job_for(settings, target, mode)
            gc.freeze()  # From here on, only new objects are collected.
            gc.enable()
            if not target.is_claimed():  # A claimed store may change, and `compute` refuses it.
                job = job.checked(target, mode)
            with report_class(job) as report:
                computed = job.compute(target, mode, executor(), report)
            reached_goal = report.finished(target.path, computed)
        raise typer.Exit(Status.DONE if reached_goal else Status.UNCONVERGED)

    command.__name__, command.__doc__ = kind.name, kind.purpose
    return with_team(command)
