"""What the cost model projects for large runs, on the nodes of cluster/infiniband.toml."""

from pathlib import Path

from ase.build import bulk

from stdask.input.input_file import load_settings
from stdask.job.planning import cost
from stdask.job.planning.plan import plan
from stdask.parallel.resources import Cores
from stdask.setup.resolve import resolve
from stdask.slurm.profile import load_profile
from stdask.slurm.sizing import size_job

PROFILE = Path(__file__).parents[2] / "cluster" / "infiniband.toml"
SYSTEMS = (("st5", [136] * 3, (32, 64)), ("kohn-sham", [30, 29, 29], (48,)))
SERIAL = ("start", "driver_atom", "enlisted_worker", "worker_iteration", "solver_task")
MOVING = ("traded_byte", "network_byte", "stored_byte")


def main() -> None:
    print("| Atoms | Method | Nodes | Time | Of it: serial | Moving data | Efficiency ", end="")
    print("| Against one core |\n|---|---|---|---|---|---|---|---|")
    for method, repeat, more_nodes in SYSTEMS:
        system = {"structure": bulk("Al", a=4.05, cubic=True), "repeat": repeat}
        setup = resolve(load_settings({"system": system, "method": {"name": method}}))
        fewest, alone = size_job(setup, load_profile(PROFILE)), plan(setup, Cores(1)).seconds
        for nodes in sorted({fewest.profile.nodes, *more_nodes}):
            request = size_job(setup, load_profile(PROFILE, nodes=nodes))
            time, parts = request.plan.seconds, cost.seconds(request.plan.work)
            serial, moving = (sum(parts[name] for name in names) for names in (SERIAL, MOVING))
            efficiency = fewest.plan.seconds * fewest.profile.nodes / (time * nodes)
            cores = request.profile.task_count * request.profile.threads
            print(
                f"| {setup.atom_count:,} | `{method}` | {nodes} | {time:.0f} s | {serial:.0f} s "
                f"| {moving:.0f} s | {efficiency:.0%} | {alone / (time * cores):.0%} |"
            )


if __name__ == "__main__":
    main()
