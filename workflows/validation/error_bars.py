"""`stdask check` on st5 results of disordered aluminium, against the exact Kohn–Sham energy.

    python error_bars.py [sizes] [spread]

Each takes about ten minutes on one core.
"""

import json
import sys

import numpy as np
from systems import aluminium, kohn_sham, liquid_aluminium, sheared_disorder
from tables import MEV, signed, write_row
from timing import timed, timed_run

import stdask
from stdask.error_bar import estimate, reference
from stdask.error_bar.subject import Subject
from stdask.parallel.executor import Threads
from stdask.pseudopotentials.builtin import builtin_species


def exact(cell, cutoff, kpoints):
    """Per atom."""
    tables = kohn_sham(cell, "builtin", cutoff, kpoints) | {"scf": {"energy_tolerance": "0.2 meV"}}
    return stdask.run(tables).energy / len(cell)


def sizes():
    """The results have 12 points per cubic cell, where orbitals need 22."""
    small, cube = sheared_disorder(aluminium(), 10)
    truth = exact(small, reference.default_cutoff(builtin_species("Al")), 5)
    for copies in (1, 3):
        tables = {
            "system": {"structure": cube, "repeat": [copies] * 3},
            "grid": {"shape": [120 * copies] * 3},
        }
        with timed_run(tables) as (path, result, _):
            cost, count = timed("check", path, "--json", "--threads", 1), len(result.positions)
            found = json.loads(cost.printed)
            miss, error = found["energy"] / count - truth, found["energy_error"] / count
            row = [
                f"{count:,}",
                signed(MEV * (result.energy / count - truth), 0),
                f"{signed(MEV * miss)} ± {MEV * error:.1f}",
                f"{found['distance']:.1%}",
                f"{cost.core_seconds:.0f}",
            ]
            write_row(
                "check",
                ["Atoms", "`st5`, meV/atom", "`check`, meV/atom", "Distance", "Core-seconds"],
                row,
            )


def spread(draws=8, fragments=4, cutoff=4.0):
    """Many samples of one liquid, at a cutoff that makes them cheap."""
    reference.default_cutoff = lambda _: cutoff
    cell = liquid_aluminium()
    truth, count = exact(cell, cutoff, 3), 27 * len(cell)
    subject = Subject.of(stdask.run({"system": {"structure": cell, "repeat": [3] * 3}}))
    found = [estimate.estimate(subject, fragments, Threads(), seed=seed) for seed in range(draws)]
    errors = MEV * np.array([one.energy / count - truth for one in found])
    stated, sampling = (
        MEV / count * np.array([one[key] for one in found])
        for key in ("energy_error", "sampling_error")
    )
    header = ["meV/atom, root mean square", "Found", "Stated"]
    write_row(
        "spread",
        header,
        ["Spread of the estimates", f"{errors.std(ddof=1):.1f}", f"{_rms(sampling):.1f}"],
    )
    write_row("spread", header, ["Their error", f"{_rms(errors):.1f}", f"{_rms(stated):.1f}"])
    print("errors over the stated ones:", np.round(errors / stated, 1))


def _rms(values):
    return np.sqrt(np.mean(values**2))


if __name__ == "__main__":
    for name in sys.argv[1:] or ["sizes", "spread"]:
        {"sizes": sizes, "spread": spread}[name]()
