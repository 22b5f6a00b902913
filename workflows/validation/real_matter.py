"""What Kohn–Sham costs at the defaults: a structure, name = "kohn-sham", and nothing else.

    python real_matter.py [CASE ...]

The runs take a quarter of an hour on two idle cores.
"""

import sys

from ase.build import bulk, molecule
from systems import aluminium, rattled, silicon, water
from tables import write_row
from timing import timed_run

from stdask.input.input_file import load_settings
from stdask.job.planning.plan import plan
from stdask.parallel.resources import Cores
from stdask.setup.resolve import resolve
from stdask.words import duration, in_bytes

RUN = {
    "Perfect Cu": lambda: bulk("Cu", cubic=True),
    "Perfect NaCl": lambda: bulk("NaCl", "rocksalt", 5.64, cubic=True),
    "Benzene": lambda: molecule("C6H6"),
    "Si64": lambda: rattled(silicon(2), 0.03),
}
PLANNED = {
    "Al256": lambda: rattled(aluminium(4), 0.03),
    "256 waters": lambda: water(256),
    "Si1000": lambda: rattled(silicon(5), 0.03),
    "Al2048": lambda: rattled(aluminium(8), 0.03),
    "Cu864": lambda: rattled(bulk("Cu", cubic=True).repeat(6), 0.03),
}
CHOICES = ["System", "Atoms", "Cutoff / Ha", "k-points"]
COSTS = ["Time", "Core-seconds per atom", "Memory"]


def tables_of(atoms):
    return {"system": {"structure": atoms}, "method": {"name": "kohn-sham"}}


def plan_of(atoms):
    setup = resolve(load_settings(tables_of(atoms)))
    return setup, plan(setup, Cores(2, 2))


def choices(name, atoms, method):
    return [name, f"{len(atoms):,}", f"{method['cutoff']:g}", crossed(method["kpoints"])]


def crossed(counts):
    return " × ".join(map(str, counts))


def run(name):
    atoms = RUN[name]()
    with timed_run(tables_of(atoms), threads=2) as (_, result, cost):
        row = [*choices(name, atoms, result.settings["method"]), result.iterations]
        row += [f"{cost.seconds:.0f} s", f"{cost.core_seconds / len(atoms):.1f}"]
        row += [in_bytes(result.peak_memory)]
        write_row("real matter", [*CHOICES, "Iterations", *COSTS], row)


def planned(name):
    atoms = PLANNED[name]()
    setup, needs = plan_of(atoms)
    row = [*choices(name, atoms, setup.resolved_method()), crossed(setup.method.counts)]
    row += [duration(needs.seconds), f"{2 * needs.seconds / len(atoms):.0f}"]
    write_row(
        "planned matter", [*CHOICES, "Fragments", *COSTS], [*row, in_bytes(needs.peak_memory)]
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or [*RUN, *PLANNED]:
        (run if name in RUN else planned)(name)
