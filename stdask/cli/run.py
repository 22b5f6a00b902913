"""`stdask run`."""

from stdask.cli.job import JobCall, job_command


@job_command
def run(job: JobCall) -> bool:
    """Solve for the self-consistent density, and store it as Zarr."""
    from stdask.cli.report import Report
    from stdask.job.journal import check_output
    from stdask.job.run import solve_into

    with Report() as report:
        setup = job.checked_setup(check_output)
        computed = solve_into(job.output, job.mode, setup, job.executor(), report)
    return report.finished(job.output.path, computed)
