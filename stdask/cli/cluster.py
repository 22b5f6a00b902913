"""`stdask plan` and `stdask submit`: what a run would need, and that run as a Slurm job."""

import shlex
from typing import TYPE_CHECKING, Annotated

import typer

from stdask.cli import options
from stdask.cli.terminal import print_rows
from stdask.errors import InputError
from stdask.job.kinds import KINDS, JobKind, kind_asked_by

if TYPE_CHECKING:
    from stdask.input.settings import Settings

JobName = Annotated[
    str | None,
    typer.Option(
        "--job",
        metavar="NAME",
        help=f"One of {', '.join(KINDS)}. [default: the job whose table the input has, or run]",
    ),
]


def plan(
    input_file: options.InputFile,
    workers: options.Workers = None,
    threads: options.ThreadCount = None,
    memory: options.Memory = None,
    profile_file: options.ProfileFile = None,
    nodes: options.Nodes = None,
    tasks: options.Tasks = None,
    tasks_per_node: options.TasksPerNode = None,
    memory_per_node: options.MemoryPerNode = None,
    job_name: JobName = None,
    as_json: options.AsJson = False,
) -> None:
    """Estimate memory, time and nodes, here and on a cluster, without computing anything."""
    from stdask.input.input_file import load_settings
    from stdask.slurm.profile import load_profile

    settings = load_settings(input_file)
    kind = _chosen_kind(settings, job_name)
    profile = load_profile(
        profile_file,
        nodes=nodes,
        tasks=tasks,
        tasks_per_node=tasks_per_node,
        threads=threads,
        memory_per_node=memory_per_node,
    )

    from stdask.cli.plan_report import print_json, print_text
    from stdask.job.journal import Mode
    from stdask.parallel.resources import Cores, allowed_cores, allowed_memory
    from stdask.slurm.sizing import size_job

    allowed = options.memory_in_bytes(memory) or allowed_memory()
    job = kind.job_for(settings, None, Mode.NEW)
    threads = threads or max(1, allowed_cores() // (workers or 1))
    here = job.forecast(Cores((workers or 1) * threads, threads, allowed), bool(workers))
    request = size_job(job, profile)
    flags = ["--job", kind.name] if job_name else []
    flags += ["--profile", str(profile_file)] if profile_file else []
    command = shlex.join(["stdask", "submit", str(input_file), *flags, *request.flags])
    (print_json if as_json else print_text)(job, here, request, command)


def submit(
    input_file: options.InputFile,
    output: options.OutputStore = None,
    profile_file: options.ProfileFile = None,
    nodes: options.Nodes = None,
    tasks: options.Tasks = None,
    tasks_per_node: options.TasksPerNode = None,
    threads: options.ThreadCount = None,
    memory_per_node: options.MemoryPerNode = None,
    time: options.Time = None,
    partition: options.Partition = None,
    account: options.Account = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    job_name: JobName = None,
    relax: Annotated[
        bool | None,
        typer.Option(
            "--relax/--no-relax", help="The same as --job relax, or --job run.", show_default=False
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the batch script, and submit nothing.")
    ] = False,
) -> None:
    """Run as a Slurm job that requeues itself before its time limit."""
    from stdask.input.input_file import load_settings
    from stdask.slurm.profile import load_profile

    if relax is not None:
        if job_name:
            raise InputError("give --job, or --relax or --no-relax, not both")
        job_name = "relax" if relax else "run"
    settings = load_settings(input_file)
    kind = _chosen_kind(settings, job_name)
    profile = load_profile(
        profile_file,
        nodes=nodes,
        tasks=tasks,
        tasks_per_node=tasks_per_node,
        threads=threads,
        memory_per_node=memory_per_node,
        time=time,
        partition=partition,
        account=account,
    )

    from stdask.job.journal import Mode
    from stdask.job.start import check_start
    from stdask.slurm import sbatch
    from stdask.slurm.launch import check_launchable
    from stdask.slurm.script import Submission, batch_script
    from stdask.slurm.sizing import check_time
    from stdask.storage.output import Output

    output = output or input_file.with_suffix(".zarr")
    submission = Submission(input_file, output, overwrite, kind.name)
    script = batch_script(submission, profile)
    target, mode = Output(output.absolute()), Mode.of(resume, overwrite)
    job = kind.job_for(settings, target, mode)
    check_start(job.setup)
    job.check_fits(profile.cores)
    check_time(job, profile)
    if dry_run:
        print(script, end="")
        return
    job.checked(target, mode)
    check_launchable(profile)
    job_id = sbatch.submit(script, submission.stem)
    stem = f"{submission.stem}-{job_id}"
    files = [("log", f"{stem}.log"), ("script", f"{stem}.sbatch")]
    print_rows([("job", job_id), *files, ("result", str(target.path))])


def _chosen_kind(settings: "Settings", name: str | None) -> JobKind:
    from stdask.input.values import flag_choice

    return KINDS[flag_choice("--job", name, tuple(KINDS))] if name else kind_asked_by(settings)
