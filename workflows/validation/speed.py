"""Whole cells at Γ beside pw.x, on one idle core each, as whole processes.

    taskset -c 0 python speed.py [CASE ...]

pw.x has its Γ-point code and OpenBLAS, and writes nothing. It is timed only up to the iteration
from which on its energy is within 1 meV/atom, which a user could not know. stdask is timed until it
has found that out, computed the forces and the stress, and written its result.
"""

import sys

import espresso
from systems import aluminium, kohn_sham, peer_files, rattled, silicon, water
from tables import MEV, signed, write_row
from timing import timed_run

HEADER = [
    "System",
    "Cutoff / Ha",
    "`pw.x`: iterations, seconds",
    "stdask: iterations, seconds",
    "Ratio",
    "meV/atom",
]
CASES = {
    "Al108": lambda: kohn_sham(rattled(aluminium(3)), "builtin", 8, 1),
    "Al256": lambda: kohn_sham(rattled(aluminium(4)), "builtin", 8, 1),
    "Si64": lambda: kohn_sham(rattled(silicon(2)), "spms", 13, 1, "pbe"),
    "(H2O)32": lambda: kohn_sham(water(), "spms", 30, 1, "pbe"),
}
# For a metal, the better of the plain mixing and this one.
_PEER_KEYS = {"Al108": {"mixing_mode": "TF"}, "Al256": {"mixing_mode": "TF"}}


def compare(name):
    tables = CASES[name]()
    count, files = len(tables["system"]["structure"]), peer_files(tables)
    tables["system"]["pseudopotentials"] = files or "builtin"
    keys = {"diago_david_ndim": 2, **_PEER_KEYS.get(name, {})}
    answer = espresso.run(tables, files, 4e-6, forces=False, electrons=keys)
    history = [*answer.history, (answer.seconds, answer.energy)]
    last = max(
        i for i, (_, energy) in enumerate(history) if abs(energy - answer.energy) * MEV > count
    )
    seconds = history[last + 1][0]
    with timed_run(tables | {"scf": {"energy_tolerance": "1 meV"}}) as (_, result, cost):
        row = [
            name,
            tables["method"]["cutoff"],
            f"{last + 2}, {seconds:.1f}",
            f"{result.iterations}, {cost.seconds:.1f}",
            f"{seconds / cost.seconds:.1f}",
            signed((result.energy - answer.energy) * MEV / count, 2),
        ]
        write_row("speed", HEADER, row)
        print(f"pw.x in all: {answer.seconds:.0f} s; forces: {result.seconds['forces']:.1f} s")


if __name__ == "__main__":
    with timed_run(kohn_sham(rattled(silicon()), "spms", 4, 1, "pbe")):
        pass  # so that Numba has compiled
    for name in sys.argv[1:] or CASES:
        compare(name)
