"""`stdask relax`."""

import typer

from stdask.cli import options
from stdask.cli.startup import defer_collection, resume_collection
from stdask.cli.status import Status, exiting_on_signals
from stdask.cli.team import Team, with_team


@with_team
def relax(
    input_file: options.InputFile,
    output: options.OutputStore = None,
    *,
    team: Team,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Move the atoms, and the cell if asked, to the nearest minimum."""
    defer_collection()
    with exiting_on_signals(), team.on_demand() as executor:
        from stdask.input.input_file import load_settings

        settings = load_settings(input_file)

        from stdask.cli.relax_report import RelaxReport
        from stdask.job.journal import Mode, resolve_for
        from stdask.job.stepping.driver import drive
        from stdask.job.stepping.optimiser import Optimiser
        from stdask.job.stepping.relax import RELAXATION, check_relax_output
        from stdask.storage.output import Output

        target = Output((output or input_file.with_suffix(".zarr")).absolute())
        Optimiser.check(settings)
        mode = Mode.of(resume, overwrite)
        setup = resolve_for(target, settings, mode)
        resume_collection()
        if not target.is_claimed():
            # The driver checks this too, but only after the wait for workers.
            setup = check_relax_output(target, setup, mode)
        with RelaxReport(Optimiser.of(setup)) as report:
            computed = drive(RELAXATION, target, mode, setup, executor(), report)
        relaxed = report.finished(target.path, computed)
    raise typer.Exit(Status.DONE if relaxed else Status.UNCONVERGED)
