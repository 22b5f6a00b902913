"""`stdask plan` and `stdask submit`: what a run would need, and that run as a Slurm job."""

import shlex
from typing import Annotated

import typer

from stdask.cli import options
from stdask.cli.terminal import print_rows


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
    as_json: options.AsJson = False,
) -> None:
    """Estimate memory, time and nodes, here and on a cluster, without computing anything."""
    from stdask.input.input_file import load_settings
    from stdask.slurm.profile import load_profile

    settings = load_settings(input_file)
    profile = load_profile(
        profile_file,
        nodes=nodes,
        tasks=tasks,
        tasks_per_node=tasks_per_node,
        threads=threads,
        memory_per_node=memory_per_node,
    )

    from stdask.cli.plan_report import print_json, print_text
    from stdask.job.planning.plan import plan as plan_run
    from stdask.parallel.resources import Cores, allowed_cores, allowed_memory
    from stdask.setup.resolve import resolve
    from stdask.slurm.sizing import size_job

    allowed = options.memory_in_bytes(memory) or allowed_memory()
    setup = resolve(settings)
    threads = threads or max(1, allowed_cores() // (workers or 1))
    here = plan_run(setup, Cores((workers or 1) * threads, threads, allowed), bool(workers))
    request = size_job(setup, profile)
    site = ["--profile", str(profile_file)] if profile_file else []
    command = shlex.join(["stdask", "submit", str(input_file), *site, *request.flags])
    (print_json if as_json else print_text)(setup, here, request, command)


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
    relax: Annotated[
        bool | None,
        typer.Option(
            "--relax/--no-relax",
            help="Queue stdask relax in place of run. [default: if the input has a [relax] table]",
            show_default=False,
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the batch script, and submit nothing.")
    ] = False,
) -> None:
    """Run as a Slurm job that requeues itself before its time limit."""
    from stdask.input.input_file import load_settings
    from stdask.slurm.profile import load_profile

    settings = load_settings(input_file)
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

    from stdask.job.journal import Mode, check_output, resolve_for
    from stdask.job.planning.plan import check_fits
    from stdask.job.start import check_start
    from stdask.job.stepping.optimiser import Optimiser
    from stdask.job.stepping.relax import check_relax_output
    from stdask.slurm import sbatch
    from stdask.slurm.launch import check_launchable
    from stdask.slurm.script import Job, batch_script
    from stdask.storage.output import Output

    relax = settings.relaxes if relax is None else relax
    output = output or input_file.with_suffix(".zarr")
    job = Job(input_file, output, overwrite, "relax" if relax else "run")
    script = batch_script(job, profile)
    target, mode = Output(job.output.absolute()), Mode.of(resume, overwrite)
    setup = resolve_for(target, settings, mode)
    if relax:
        Optimiser.of(setup)
    check_start(setup)
    check_fits(setup, profile.cores)
    if dry_run:
        print(script, end="")
        return
    check = check_relax_output if relax else check_output
    check(target, setup, mode)
    check_launchable(profile)
    job_id = sbatch.submit(script, job.stem)
    files = [("log", f"{job.stem}-{job_id}.log"), ("script", f"{job.stem}-{job_id}.sbatch")]
    print_rows([("job", job_id), *files, ("result", str(target.path))])
