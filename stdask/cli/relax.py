"""`stdask relax`."""

from stdask.cli.job import JobCall, job_command


@job_command
def relax(job: JobCall) -> bool:
    """Move the atoms, and the cell if asked, to the nearest minimum."""
    from stdask.cli.relax_report import RelaxReport
    from stdask.job.stepping.driver import drive
    from stdask.job.stepping.optimiser import Optimiser
    from stdask.job.stepping.relax import RELAXATION

    Optimiser.check(job.settings)
    setup = job.checked_setup(RELAXATION.check_output)
    with RelaxReport(Optimiser.of(setup)) as report:
        computed = drive(RELAXATION, job.output, job.mode, setup, job.executor(), report)
    return report.finished(job.output.path, computed)
