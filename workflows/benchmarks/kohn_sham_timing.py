"""Time Kohn–Sham passes on one core, and fit the table in stdask/solvers/kohn_sham/timing.py.

    python kohn_sham_timing.py [--small] [CASE ...]

It prints each case's measured pass beside the table's and the fit's, and then the fitted table. A
constant that no case depends on keeps its value. Use an idle machine; --small only tries the script
out. New values change the default fragments of large systems, and so their answers.
"""

import argparse
import time
import warnings
from collections import deque
from dataclasses import dataclass
from itertools import islice
from math import inf
from unittest.mock import patch

import numpy as np
from ase import Atoms
from ase.build import bulk, molecule
from scipy.optimize import least_squares

from stdask.errors import StdaskWarning
from stdask.input.input_file import load_settings
from stdask.job.calculation import Calculation
from stdask.job.planning.plan import plan
from stdask.parallel.executor import Threads
from stdask.parallel.resources import Cores
from stdask.setup.resolve import resolve
from stdask.setup.setup import Setup
from stdask.solvers.kohn_sham.timing import TIMING

MOST_PASSES = 10
# In the fit, a relative change of a constant counts this much beside a case's relative error.
INERTIA = 0.1


def crystal(symbol: str, repeat: int | tuple[int, int, int]) -> Atoms:
    atoms = bulk(symbol, cubic=True).repeat(repeat)
    atoms.rattle(0.05, seed=1)
    return atoms


def water(repeat: int | tuple[int, int, int]) -> Atoms:
    atoms = molecule("H2O", cell=[3.1] * 3, pbc=True).repeat(repeat)
    atoms.rattle(0.05, seed=1)
    return atoms


def case(atoms: Atoms, basis: str, kpoints: int = 1, local: bool = False, **keys: object) -> dict:
    """A Kohn–Sham input at the default cutoff. Its cell is cut only if `keys` give a fragment."""
    system = {"structure": atoms} | ({"pseudopotentials": "builtin"} if local else {})
    method = {"name": "kohn-sham", "basis": basis, "kpoints": [kpoints] * 3, "fragment": inf}
    return {"system": system, "method": method | keys}


WAVES, ROD = "plane-waves", [inf, inf, 15.3]
SMALL = {
    "waves-al4": case(crystal("Al", 1), WAVES, 3, local=True),
    "waves-al32": case(crystal("Al", 2), WAVES, local=True),
    "waves-si8": case(crystal("Si", 1), WAVES, 2),
    "cell-si8": case(crystal("Si", 1), "dzp", 2),
    "cell-si32": case(crystal("Si", (2, 2, 1)), "dzp"),
    "clusters-water8": case(water((1, 1, 8)), "dzp", fragment=[inf, inf, 12], cutoff=20),
    "boxes-al24": case(crystal("Al", (1, 1, 6)), "dzp", fragment=ROD, cutoff=8),
}
LARGE = {
    "waves-al256": case(crystal("Al", 4), WAVES, local=True),
    "waves-si64": case(crystal("Si", 2), WAVES, 2),
    "waves-si216": case(crystal("Si", 3), WAVES),
    "waves-al72-cut": case(crystal("Al", (1, 2, 9)), WAVES, local=True, fragment=ROD),
    "cell-si64": case(crystal("Si", 2), "dzp", 3),
    "cell-si216": case(crystal("Si", 3), "dzp"),
    "cell-si512": case(crystal("Si", 4), "dzp"),
    "cell-water64": case(water(4), "dzp"),
    "cell-water64-tzdp": case(water(4), "tzdp"),
    "clusters-water64": case(water(4), "dzp", fragment=10),
    "clusters-water216": case(water(6), "dzp", fragment=10),
    "clusters-water216-wide": case(water(6), "dzp", fragment=18),
    "boxes-al108": case(crystal("Al", 3), "dzp", fragment=12),
    "boxes-al144": case(crystal("Al", (2, 2, 9)), "dzp", 2, fragment=ROD),
    "boxes-si512": case(crystal("Si", 4), "dzp", fragment=20),
}


@dataclass(frozen=True)
class Timed:
    name: str
    setup: Setup
    seconds: float
    """The solver's processor time in a mean pass, with that pass's share of the forces."""

    def predicted(self, table: dict[str, float]) -> float:
        with patch.dict(TIMING, table):
            cost = plan(self.setup, Cores(1)).work.solver
        return cost.tasks * cost.task_seconds


def timed(name: str, tables: dict, passes: int = MOST_PASSES) -> Timed:
    with warnings.catch_warnings(action="ignore", category=StdaskWarning):
        setup = resolve(load_settings(tables))
    calculation = Calculation.of(setup, setup.layout(Cores(1)), Threads(1))
    solver, seconds = calculation.problem.solver, []
    solve = solver.solve

    def timed_solve(*arguments):
        start = time.process_time()
        solution = solve(*arguments)
        seconds.append(time.process_time() - start)
        return solution

    with patch.object(solver, "solve", timed_solve):
        [last] = deque(islice(calculation.iterations(calculation.first_state()), passes), maxlen=1)
    start = time.process_time()
    forces, stress = solver.forces(last.state.solver)
    calculation.executor.run(*forces, stress)
    return Timed(name, setup, (sum(seconds) + time.process_time() - start) / len(seconds))


def fitted(runs: list[Timed]) -> dict[str, float]:
    """The timing table that minimises the relative errors, fitted in the logarithms."""

    def table(changes: np.ndarray) -> dict[str, float]:
        return dict(zip(TIMING, np.exp(changes) * list(TIMING.values()), strict=True))

    def misses(changes: np.ndarray) -> np.ndarray:
        ratios = [run.predicted(table(changes)) / run.seconds for run in runs]
        return np.concatenate([np.log(ratios), INERTIA * changes])

    best = table(least_squares(misses, np.zeros(len(TIMING)), ftol=1e-4).x)
    return {name: float(f"{value:.2g}") for name, value in best.items()}


def main() -> None:
    cases = SMALL | LARGE
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"default: {' '.join(cases)}")
    parser.add_argument("--small", action="store_true", help="run only the cases of a few seconds")
    arguments = parser.parse_args()
    for name in ("waves-si8", "cell-si8", "clusters-water8", "boxes-al24"):
        timed(name, cases[name], passes=1)  # This loads the compiled loops.
    names = arguments.cases or (SMALL if arguments.small else cases)
    runs = [timed(name, cases[name]) for name in names]
    table = fitted(runs)
    print(f"{'seconds of a pass':<24}  measured     table       fit")
    for run in runs:
        seconds = (run.seconds, run.predicted(TIMING), run.predicted(table))
        print(f"{run.name:<24}" + "".join(f"{value:10.3f}" for value in seconds))
    print("\nTIMING = {")
    for name, value in table.items():
        print(f'    "{name}": {value:g},  # in the table: {TIMING[name]:g}')
    print("}")


if __name__ == "__main__":
    main()
