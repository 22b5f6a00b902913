"""`stdask plan`."""

from stdask.cli import options
from stdask.cli import slurm_options as slurm


def plan(
    input_file: options.InputFile,
    workers: options.Workers = None,
    threads: options.ThreadCount = None,
    memory: options.Memory = None,
    profile_file: slurm.ProfileFile = None,
    nodes: slurm.Nodes = None,
    tasks: slurm.Tasks = None,
    tasks_per_node: slurm.TasksPerNode = None,
    memory_per_node: slurm.MemoryPerNode = None,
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

    import shlex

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
