"""Large systems in `dzp` at the defaults, on two threads, beside their plans.

    python large_runs.py [CASE ...]

The case "mpi" sets two MPI workers beside two threads, and "projection" only plans a million atoms
of solvated protein. Cu864 takes about four hours.
"""

import sys

import numpy as np
from ase import Atoms
from ase.units import Bohr
from cuts import LYSOZYME, copper_cube, liquid_water, tables_of
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from scipy.spatial import KDTree
from systems import ROOT, rattled, silicon
from tables import DOCS, write_row
from timing import timed_run

from stdask.input.input_file import load_settings
from stdask.job.planning.plan import plan
from stdask.parallel.resources import Cores
from stdask.setup.resolve import resolve
from stdask.slurm.profile import load_profile
from stdask.slurm.sizing import size_job
from stdask.words import in_bytes

# In ångström: a water whose oxygen is closer to an atom of the protein is left out.
_CLASH = 2.6


def lysozyme():
    structure = resolve(
        load_settings(tables_of({"structure": LYSOZYME, "charge": 9}, {}))
    ).structure
    return Atoms(structure.numbers, structure.positions * Bohr)


CASES = {
    "256 waters": lambda: {"structure": liquid_water()},
    "512 waters": lambda: {"structure": liquid_water().repeat((2, 1, 1))},
    "1,024 waters": lambda: {"structure": liquid_water().repeat((2, 2, 1))},
    "2,048 waters": lambda: {"structure": liquid_water().repeat(2)},
    "Lysozyme": lambda: {"structure": lysozyme(), "charge": 9},
    "Si1728": lambda: {"structure": rattled(silicon(6), 0.03)},
    "Si4096": lambda: {"structure": rattled(silicon(8), 0.03)},
    "Cu864": lambda: {"structure": copper_cube().atoms},
}


def measure(name):
    with timed_run(tables_of(CASES[name](), {}), 2) as (_, result, cost):
        report(name, result, cost)
        if name == "Lysozyme":
            draw(result)


def report(name, result, cost):
    own = plan(resolve(load_settings(tables_of(CASES[name](), {}, basis="dzp"))), Cores(2, 2))
    atoms = result.sizes["atom"]
    row = [name, f"{atoms:,}", result.iterations, f"{cost.seconds / 60:.1f}"]
    row += [f"{cost.core_seconds / atoms:.2f}", in_bytes(result.peak_memory)]
    row += [f"{own.seconds / 60:.1f}, {in_bytes(own.peak_memory)}"]
    header = [
        "System",
        "Atoms",
        "Iterations",
        "Minutes",
        "Core-seconds per atom",
        "Memory",
        "Planned",
    ]
    write_row("large protein" if name == "Lysozyme" else "large runs", header, row)


def under_mpi():
    first = None
    for name, *workers in (("Two threads", 2), ("Two MPI workers", 1, 2)):
        with timed_run(tables_of(CASES["256 waters"](), {}), *workers) as (_, result, cost):
            first = first or cost.seconds
            row = [name, result.iterations, f"{cost.seconds:.0f} s", f"{cost.seconds / first:.2f}"]
        write_row("water under mpi", ["256 waters", "Iterations", "Time", "Ratio"], row)


def draw(result):
    """Draw the valence density, summed along the first axis."""
    depth, width, height = np.diag(result.cell) * Bohr
    columns = result.density.mean(result.density.dims[0]).values * depth / Bohr**3
    figure = Figure(figsize=(5.6, 4.2), layout="constrained")
    axes = figure.subplots()
    extent = (0, height, 0, width)
    image = axes.imshow(columns, "magma", PowerNorm(0.7), origin="lower", extent=extent)
    axes.set(xlabel="z / Å", ylabel="y / Å", title=f"T4 lysozyme, {result.sizes['atom']:,} atoms")
    figure.colorbar(image, label="valence electrons / Å²", shrink=0.85)
    figure.savefig(DOCS / "images/lysozyme.png", dpi=130)


def project():
    protein, water = lysozyme(), liquid_water().repeat((4, 3, 4))
    protein.positions += water.cell.sum(axis=0) / 2 - protein.positions.mean(axis=0)
    water.wrap()
    oxygen, hydrogen = (water[water.symbols == symbol] for symbol in "OH")
    oxygen = oxygen[KDTree(protein.positions).query(oxygen.positions)[0] > _CLASH]
    bonded = (
        KDTree(oxygen.positions, boxsize=water.cell.lengths()).query(hydrogen.positions)[0] < 1.2
    )
    system = {
        "structure": oxygen + hydrogen[bonded] + protein,
        "repeat": [3, 3, 3],
        "charge": 27 * 9,
    }
    setup = resolve(load_settings(tables_of(system, {})))
    for nodes in (None, 32):
        profile = load_profile(ROOT / "cluster/infiniband.toml", nodes=nodes)
        request = size_job(setup, profile)
        row = [request.profile.nodes, f"{setup.atom_count:,}", f"{request.plan.seconds / 60:.0f}"]
        header = ["Nodes", "Atoms", "Projected minutes", "Projected memory"]
        write_row("projected protein", header, [*row, in_bytes(request.plan.peak_memory)])


if __name__ == "__main__":
    others = {"mpi": under_mpi, "projection": project}
    for name in sys.argv[1:] or [*CASES, *others]:
        others[name]() if name in others else measure(name)
