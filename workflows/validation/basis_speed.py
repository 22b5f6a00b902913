"""Atomic orbitals beside CP2K on one core, and beside plane waves at the defaults.

    python basis_speed.py [CASE ...]

CP2K is installed by micromamba if need be. SOLVERS=all tries each of its solvers, and not only the
one that was the fastest. The runs take three quarters of an hour on an idle machine.
"""

import os
import sys

from cp2k import SOLVERS, timed_cp2k, to_one_mev
from cuts import liquid_water
from systems import rattled, silicon, water
from tables import write_row
from timing import timed_run

from stdask.words import in_bytes

# The atoms, our basis, CP2K's, and its cutoff for the density in rydberg.
PEER = {
    "64 waters, `dzp`": (water(64), "dzp", "DZVP-MOLOPT-SR-GTH", 400),
    "Si64, `dzp`": (rattled(silicon(2), 0.03), "dzp", "DZVP-MOLOPT-SR-GTH", 100),
    "64 waters, `tzdp`": (water(64), "tzdp", "TZV2P-GTH", 400),
    "256 waters, `dzp`": (liquid_water(), "dzp", "DZVP-MOLOPT-SR-GTH", 400),
}
FASTEST = dict.fromkeys(PEER, "diagonalisation") | {"256 waters, `dzp`": "OT, FULL_SINGLE_INVERSE"}


def at_gamma(atoms, basis, **scf):
    method = {"name": "kohn-sham", "basis": basis, "kpoints": [1, 1, 1]}
    return {"system": {"structure": atoms}, "method": method, "scf": scf}


def beside_cp2k(name):
    """Time stdask and CP2K from free atoms. stdask's time includes forces and the stored result."""
    atoms, size, *peer = PEER[name]
    with timed_run(at_gamma(atoms, size, tolerance=5e-4)) as (_, result, cost):
        history = result.history_seconds.values, result.history_energy.values
        passes, seconds = to_one_mev(cost.seconds, *history, atoms)
    solvers = SOLVERS if os.environ.get("SOLVERS") == "all" else [FASTEST[name]]
    runs = (timed_cp2k(atoms, *peer, solver) for solver in solvers)
    steps, theirs = min(runs, key=lambda run: run[1])
    row = [
        name,
        f"{seconds:.0f} s, {passes}",
        f"{peer[0]}, {peer[1]} Ry",
        f"{theirs:.0f} s, {steps}",
    ]
    header = ["To 1 meV/atom", "stdask: time, iterations", "CP2K's basis and grid", "CP2K", "Ratio"]
    write_row(
        "cp2k large" if name.startswith("256") else "cp2k",
        header,
        [*row, f"{theirs / seconds:.1f}"],
    )


def beside_plane_waves():
    first = None
    for basis in ("plane-waves", "dzp", "tzdp"):
        with timed_run(at_gamma(water(64), basis), threads=2) as (_, result, cost):
            first = first or (cost.seconds, result.peak_memory)
            row = [
                f"`{basis}`",
                result.iterations,
                f"{cost.seconds:.0f} s",
                in_bytes(result.peak_memory),
            ]
            row += [f"{cost.seconds / first[0]:.2f}, {result.peak_memory / first[1]:.2f}"]
        header = ["64 waters", "Iterations", "Time", "Memory", "Shares of the plane waves'"]
        write_row("bases for water", header, row)


if __name__ == "__main__":
    with timed_run(at_gamma(water(2), "dzp")):  # compiles the loops
        pass
    for case in sys.argv[1:] or [*PEER, "plane-waves"]:
        beside_plane_waves() if case == "plane-waves" else beside_cp2k(case)
