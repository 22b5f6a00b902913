"""The cost of Kohn–Sham fragments against the number of atoms.

    python growth.py [rod] [cube] [cores]

The rod takes ten minutes on one core and the cube half an hour; `cores` needs two idle cores.
"""

import sys

import numpy as np
from fragments import report
from systems import aluminium, kohn_sham, rattled, sheared_disorder
from tables import write_row
from timing import timed_run

import stdask
from stdask.scaling.fit import fit_power_law

HEADER = ["Atoms", "Fragments", "Iterations", "Core-seconds", "Per atom", "Peak memory per atom"]


def tables_for(atoms, kpoints=None):
    tables = kohn_sham(atoms, "builtin", 8, kpoints) | {"scf": {"energy_tolerance": "1 meV"}}
    tables["method"]["fragment"] = "auto"
    return tables


def rod_of(cells):
    """The input of an aluminium rod, with k-points across it, where Γ alone gives a poor metal."""
    tables = tables_for(rattled(aluminium((cells, 2, 2))), (1, 1, 2))
    tables["method"]["fragment"] = [15.3, "inf", "inf"]
    return tables


def note(title, result, cost):
    count, fragments = len(result.positions), " × ".join(map(str, result.fragments))
    memory = f"{result.peak_memory / count / 1e6:.1f} MB"
    row = [
        f"{title} of {count:,}",
        fragments,
        result.iterations,
        f"{cost.core_seconds:.0f}",
        f"{cost.core_seconds / count:.2f}",
        memory,
    ]
    write_row("growth", HEADER, row)


def rod():
    sizes, seconds = 16 * np.array([16, 32, 64, 128]), []
    for size in sizes:
        with timed_run(rod_of(size // 16)) as (_, result, cost):
            note("Rod", result, cost)
            seconds.append(cost.core_seconds)
    print("exponent", fit_power_law(sizes, np.array(seconds)))


def cube():
    small, atoms = sheared_disorder(aluminium(), 8)
    with timed_run(tables_for(atoms)) as (_, result, cost):
        note("Cube", result, cost)
        print("energies", result.history_energy.values / len(atoms), "bands", result.bands)
        whole = stdask.run(kohn_sham(small, "builtin", 8, 5) | {"scf": {"tolerance": 3e-4}})
        report("Rattled Al, 2,048 atoms", 8, result, whole)


def cores():
    for title, tables in (
        ("rod", rod_of(64)),
        ("whole", kohn_sham(rattled(aluminium(4)), "builtin", 8, 1)),
    ):
        seconds = []
        for threads in (1, 2):
            with timed_run(tables | {"scf": {"energy_tolerance": "1 meV"}}, threads) as (
                _,
                _,
                cost,
            ):
                seconds.append(cost.seconds)
        alone, paired = seconds
        times = f"{alone:.1f} s on one core, {paired:.1f} s on two"
        print(f"{title}: {times}, {alone / paired:.2f} times faster")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["rod", "cube", "cores"]:
        {"rod": rod, "cube": cube, "cores": cores}[name]()
