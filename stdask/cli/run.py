"""`stdask run`."""

import typer

from stdask.cli import options
from stdask.cli.startup import defer_collection, resume_collection
from stdask.cli.status import Status, exiting_on_signals
from stdask.cli.team import Team, with_team


@with_team
def run(
    input_file: options.InputFile,
    output: options.OutputStore = None,
    *,
    team: Team,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Solve for the self-consistent density, and store it as Zarr."""
    defer_collection()
    with exiting_on_signals(), team.on_demand() as executor:
        from stdask.input.input_file import load_settings

        settings = load_settings(input_file)

        from stdask.cli.report import Report
        from stdask.job.journal import Mode, check_output, resolve_for
        from stdask.job.run import solve_into
        from stdask.storage.output import Output

        target = Output((output or input_file.with_suffix(".zarr")).absolute())
        with Report() as report:
            mode = Mode.of(resume, overwrite)
            setup = resolve_for(target, settings, mode)
            resume_collection()
            if not target.is_claimed():
                # The run checks this again, but here a refusal need not wait for workers to start.
                setup = check_output(target, setup, mode)
            computed = solve_into(target, mode, setup, executor(), report)
        converged = report.finished(target.path, computed)
    raise typer.Exit(Status.DONE if converged else Status.UNCONVERGED)
