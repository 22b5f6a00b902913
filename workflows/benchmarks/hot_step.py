"""A step of `stv` beside a pass of Kohn–Sham, for 108 atoms of hot aluminium on one core.

    python hot_step.py

Kohn–Sham has its defaults and the same potential, and its second pass is timed. A step of its
dynamics would also need the forces.
"""

import os
import sys
import warnings
from pathlib import Path

import stdask

sys.path.append(str(Path(__file__).parents[1] / "validation"))
from hot_matter import aluminium

COUNT, STEPS = 108, 20


def with_atoms(liquid, name):
    tables = liquid.tables(name)
    return tables | {"system": tables["system"] | {"structure": liquid.snapshot(sweeps=100)}}


def step_of_stv(electronvolts):
    tables = with_atoms(aluminium(2.7, electronvolts, COUNT), "stv")
    result = stdask.md(tables | {"md": {"steps": STEPS, "temperature": f"{electronvolts} eV"}})
    later = result.isel(step=slice(STEPS // 2, None))
    seconds, passes = float(later.step_seconds.mean()), float(later.step_iterations.mean())
    print(f"stv at {electronvolts} eV: {seconds:.3f} s and {passes:.1f} passes a step", flush=True)
    return seconds


def pass_of_kohn_sham(electronvolts):
    tables = with_atoms(aluminium(2.7, electronvolts, COUNT), "kohn-sham")
    with warnings.catch_warnings(action="ignore", category=stdask.StdaskWarning):
        result = stdask.run(tables | {"scf": {"max_iterations": 2}})
    seconds = result.history_seconds.values
    print(f"kohn-sham at {electronvolts} eV: passes of {seconds.round()} s", flush=True)
    return float(seconds.min())


if __name__ == "__main__":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    steps = {electronvolts: step_of_stv(electronvolts) for electronvolts in (1, 3, 10)}
    print(f"stv is {pass_of_kohn_sham(10) / steps[10]:,.0f} times as fast")
