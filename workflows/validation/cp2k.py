"""CP2K as a peer: conda-forge's build, with OpenBLAS, libxsmm and FFTW, on one core."""

import os
import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import ase.io
import numpy as np
import psutil
from ase.units import Bohr, Hartree
from tables import MEV

PACKAGE = "cp2k=2024.2=*nompi*"
FOLDER = Path(os.environ.get("CP2K_PREFIX", Path(tempfile.gettempdir(), "cp2k")))
VALENCES = {"H": 1, "O": 6, "Al": 3, "Si": 4}
SOLVERS = {
    "OT, FULL_SINGLE_INVERSE": "&OT\nMINIMIZER DIIS\nPRECONDITIONER FULL_SINGLE_INVERSE\n&END",
    "OT, FULL_ALL": "&OT\nMINIMIZER DIIS\nPRECONDITIONER FULL_ALL\n&END",
    "diagonalisation": "&DIAGONALIZATION\n&END\n&MIXING\nMETHOD BROYDEN_MIXING\nALPHA 0.8\n&END",
}
_STEP = re.compile(r"^ +\d+ \S+.* (\d+\.\d) +\d\.\d+ +(-\d+\.\d+) +\S+$", re.MULTILINE)
_INPUT = """
&GLOBAL
RUN_TYPE {run_type}
PRINT_LEVEL LOW
&END
{motion}
&FORCE_EVAL
&DFT
BASIS_SET_FILE_NAME BASIS_MOLOPT
BASIS_SET_FILE_NAME GTH_BASIS_SETS
POTENTIAL_FILE_NAME GTH_POTENTIALS
&MGRID
CUTOFF {cutoff}
REL_CUTOFF {relative_cutoff}
&END
&QS
METHOD {method}
EPS_DEFAULT {screening}
EXTRAPOLATION ASPC
EXTRAPOLATION_ORDER {order}
&END
&XC
&XC_FUNCTIONAL PBE
&END
&END
&SCF
EPS_SCF {tolerance}
SCF_GUESS RESTART
MAX_SCF 60
{solver}
&PRINT
&RESTART
BACKUP_COPIES 0
&EACH
QS_SCF 0
MD 0
&END
&END
&END
&END
&END
&SUBSYS
&CELL
ABC {edges}
&END
&COORD
{positions}
&END
{kinds}
&END
&END
"""
# CP2K follows the frames of a file, and extrapolates its orbitals as in a dynamics of its own.
_MOTION = """
&MOTION
&MD
ENSEMBLE REFTRAJ
STEPS {steps}
&REFTRAJ
TRAJ_FILE_NAME frames.xyz
EVAL_ENERGY_FORCES
EVAL_FORCES
&END
&END
&PRINT
&FORCES
&END
&END
&END
"""


class Settings(NamedTuple):
    """CP2K's choices. The defaults are its own."""

    basis: str
    cutoff: float
    """The density's cutoff in rydberg."""
    solver: str
    """The sections of &SCF that choose the solver."""
    tolerance: float = 1e-5
    screening: float = 1e-10
    relative_cutoff: float = 40
    method: str = "GPW"
    order: int = 3
    """The order of the orbitals' extrapolation by ASPC."""


class Step(NamedTuple):
    """One step of a dynamics: its CPU seconds, its iterations, and its forces in eV/Å."""

    seconds: float
    iterations: int
    forces: np.ndarray


def installed():
    program = FOLDER / "bin" / "cp2k.ssmp"
    if not program.exists():
        command = ["micromamba", "create", "-y", "-p", FOLDER, "-c", "conda-forge", PACKAGE]
        subprocess.run(command, check=True)
    return program


def to_one_mev(seconds, step_seconds, energies, atoms):
    """The steps and seconds after which a run's energy stays within 1 meV/atom of its last."""
    beyond = np.abs(np.subtract(energies, energies[-1])) * MEV / len(atoms) > 1
    steps = int(np.flatnonzero(beyond).max(initial=-1)) + 2
    return steps, seconds - sum(step_seconds[steps:])


def timed_cp2k(atoms, basis, cutoff, solver):
    """Run CP2K at Γ in an orthogonal cell for `to_one_mev`. `cutoff` is the density's, in Ry."""
    settings = Settings(basis, cutoff, SOLVERS[solver], 1e-4 if solver.startswith("OT") else 5e-4)
    installed()
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        printed = "".join(line for line, _ in _run(folder, atoms, settings, "ENERGY"))
        seconds = time.perf_counter() - start
    step_seconds, energies = np.array(_STEP.findall(printed), float).T
    return to_one_mev(seconds, step_seconds, energies, atoms)


def steps_along(frames, settings, folder):
    """A `Step` for each frame. The first starts from the orbitals last left in `folder`, if any."""
    with Path(folder, "frames.xyz").open("w") as file:
        for number, frame in enumerate(frames, 1):
            ase.io.write(file, frame, "xyz", comment=f"i = {number}, time = {number}.0, E = 0.0")
    (stored := Path(folder, "PROJECT-frc-1.xyz")).unlink(missing_ok=True)
    ends, iterations, motion = [0.0], [0], _MOTION.format(steps=len(frames))
    for line, seconds in _run(folder, frames[0], settings, "MD", motion):
        iterations[-1] += bool(_STEP.match(line))
        if "ENERGY| Total" in line:
            ends.append(seconds)
            iterations.append(0)
    forces = [frame.positions * Hartree / Bohr for frame in ase.io.read(stored, ":", "xyz")]
    return list(map(Step, np.diff(ends), iterations, forces))


def _run(folder, atoms, settings, run_type, motion=""):
    """Run CP2K, and yield each line that it prints with the CPU seconds that it has then used."""
    kinds = (
        f"&KIND {symbol}\nBASIS_SET {settings.basis}\nPOTENTIAL GTH-PBE-q{VALENCES[symbol]}\n&END"
        for symbol in sorted(set(atoms.symbols))
    )
    text = _INPUT.format(
        run_type=run_type,
        motion=motion,
        edges=" ".join(map(str, atoms.cell.lengths())),
        positions="\n".join(f"{a.symbol} {a.x} {a.y} {a.z}" for a in atoms),
        kinds="\n".join(kinds),
        **settings._asdict(),
    )
    Path(folder, "input").write_text(text)
    variables = os.environ | {
        "OMP_NUM_THREADS": "1",
        "CP2K_DATA_DIR": str(FOLDER / "share/cp2k/data"),
        "GFORTRAN_UNBUFFERED_PRECONNECTED": "y",
    }
    command, lines = [installed(), "input"], []
    with psutil.Popen(command, cwd=folder, env=variables, stdout=subprocess.PIPE, text=True) as run:
        for line in run.stdout:
            lines.append(line)
            if os.environ.get("VERBOSE"):
                print(line, end="", flush=True)
            yield line, sum(run.cpu_times()[:2])
    if run.returncode:
        raise RuntimeError(f"CP2K failed:\n{''.join(lines[-40:])}")
