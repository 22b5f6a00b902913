"""A settled step of dynamics at Γ, by stdask in `dzp` and by CP2K: one core, with PBE.

    python dynamics.py [CASE ...]

CP2K follows the last steps of stdask's trajectory, and is installed by micromamba if need be. Each
program's error is the rms distance of its last forces from converged ones on the same grid. The
default cases are water, silicon and aluminium, which take some ten minutes on an idle machine.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import ase.io
import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

import stdask

sys.path.append(str(Path(__file__).parents[1] / "validation"))
from cp2k import SOLVERS, Settings, steps_along
from systems import ROOT, aluminium, rattled, silicon

# stdask takes so many steps, of which the later half is timed.
STEPS = 16
# CP2K follows so many steps, of which the last few are timed. The others fill its history.
FRAMES, TIMED_FRAMES = 7, 3


class Case(NamedTuple):
    """A system with its [md] table, and the choices of each program that are to be timed."""

    atoms: Atoms
    md: dict[str, Any]
    methods: dict[str, dict[str, Any]]
    """Further keys of stdask's [method], by the name of their row."""
    peer: Settings
    converged: float
    """CP2K's tolerance for its first frame, and for the forces that count as converged."""


WATER = ase.io.read(ROOT / "tests/reference/water32.xyz").repeat((2, 1, 1))
OT = SOLVERS["OT, FULL_SINGLE_INVERSE"]
SMEARED = f"""{SOLVERS["diagonalisation"]}
ADDED_MOS 60
&SMEAR
METHOD FERMI_DIRAC
ELECTRONIC_TEMPERATURE [K] 1000
&END"""
# These are the loosest choices that were found to leave about 0.015 eV/Å in the forces on 8 waters,
# Si8 and Al4. In water, GAPW at 300 Ry is as exact as GPW at 700 Ry, and faster; GPW at 400 Ry is
# off by 0.08 eV/Å. In aluminium, a screening of 1e-5 gives nonsense.
BASIS = "DZVP-MOLOPT-SR-GTH"
FOR_WATER = Settings(BASIS, 300, OT, 3e-4, screening=1e-5, relative_cutoff=30, method="GAPW")
FOR_SILICON = Settings(BASIS, 100, OT, 1e-4, screening=1e-6, relative_cutoff=30)
FOR_ALUMINIUM = Settings(BASIS, 60, SMEARED, 0.1, screening=1e-6, relative_cutoff=20)
ROOM = {"temperature": "300 K", "timestep": "0.5 fs"}
HOT = {"temperature": "1000 K", "timestep": "2 fs"}
DEFAULTS: dict[str, dict[str, Any]] = {"at its defaults": {}}
# At this cutoff stdask's grid leaves 0.010 eV/Å in the forces on 8 waters; at the default, 0.001.
COARSE = {"at 28 Ha": {"cutoff": 28}}
CASES = {
    "water": Case(WATER, ROOM, DEFAULTS | COARSE, FOR_WATER, 2e-5),
    "silicon": Case(rattled(silicon(2)), HOT, DEFAULTS, FOR_SILICON, 2e-5),
    "aluminium": Case(rattled(aluminium(3)), HOT, DEFAULTS, FOR_ALUMINIUM, 3e-3),
}
ON_REQUEST = {"water-untuned": Case(WATER, ROOM, DEFAULTS, Settings(BASIS, 400, OT), 3e-6)}


def row(name: str, seconds: float, iterations: float, error: float) -> str:
    return f"  {name:<26}{seconds:7.2f} s, {iterations:.1f} iterations, off by {error:.4f} eV/Å"


def time_stdask(case: Case, name: str) -> tuple[float, list[Atoms]]:
    """Print and return the seconds of a step, with the last frames."""
    method = {"name": "kohn-sham", "basis": "dzp", "kpoints": [1, 1, 1], **case.methods[name]}
    md = {"steps": STEPS, "ensemble": "nve", **case.md}
    result = stdask.md({"system": {"structure": case.atoms}, "method": method, "md": md})
    later = result.isel(step=slice(STEPS // 2, None))
    seconds = float(later.step_seconds.mean())
    error = (result.force_error or np.nan) * Hartree / Bohr
    print(row(f"stdask {name}", seconds, float(later.step_iterations.mean()), error), flush=True)
    return seconds, [
        Atoms(case.atoms.symbols, positions * Bohr, cell=case.atoms.cell, pbc=True)
        for positions in result.step_positions.values[-FRAMES:]
    ]


def time_cp2k(case: Case, frames: list[Atoms]) -> float:
    """Print and return the seconds of a step. Each run starts from the orbitals of the last."""
    tight = case.peer._replace(tolerance=case.converged)
    with tempfile.TemporaryDirectory() as folder:
        steps_along(frames[:1], tight, folder)
        steps = steps_along(frames, case.peer, folder)[-TIMED_FRAMES:]
        [converged] = steps_along(frames[-1:], tight, folder)
    seconds, iterations = np.mean([(step.seconds, step.iterations) for step in steps], axis=0)
    error = np.sqrt(np.mean((steps[-1].forces - converged.forces) ** 2))
    print(
        row(f"CP2K, {case.peer.method} at {case.peer.cutoff} Ry", seconds, iterations, error),
        flush=True,
    )
    return float(seconds)


def compare(case: Case) -> None:
    own = {name: time_stdask(case, name) for name in case.methods}
    _, frames = own["at its defaults"]
    theirs = time_cp2k(case, frames)
    for name, (seconds, _) in own.items():
        print(f"  stdask {name} is {theirs / seconds:.1f} times as fast", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    known = CASES | ON_REQUEST
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(known)}")
    names = parser.parse_args().cases or list(CASES)
    if unknown := set(names) - set(known):
        parser.error(f"there is no case {min(unknown)}")
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    for name in names:
        print(f"{name}: {known[name].atoms.get_chemical_formula()}", flush=True)
        compare(known[name])


if __name__ == "__main__":
    main()
