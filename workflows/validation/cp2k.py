"""CP2K as a peer: conda-forge's build, with OpenBLAS, libxsmm and FFTW, on one core."""

import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from tables import MEV

PACKAGE = "cp2k=2024.2=*nompi*"
FOLDER = Path(os.environ.get("CP2K_PREFIX", Path(tempfile.gettempdir(), "cp2k")))
VALENCES = {"H": 1, "O": 6, "Si": 4}
SOLVERS = {
    "OT, FULL_SINGLE_INVERSE": "&OT\nMINIMIZER DIIS\nPRECONDITIONER FULL_SINGLE_INVERSE\n&END",
    "OT, FULL_ALL": "&OT\nMINIMIZER DIIS\nPRECONDITIONER FULL_ALL\n&END",
    "diagonalisation": "&DIAGONALIZATION\n&END\n&MIXING\nMETHOD BROYDEN_MIXING\nALPHA 0.8\n&END",
}
_STEP = re.compile(r"^ +\d+ \S+.* (\d+\.\d) +\d\.\d+ +(-\d+\.\d+) +\S+$", re.MULTILINE)
_INPUT = """
&GLOBAL
RUN_TYPE ENERGY
PRINT_LEVEL LOW
&END
&FORCE_EVAL
&DFT
BASIS_SET_FILE_NAME BASIS_MOLOPT
BASIS_SET_FILE_NAME GTH_BASIS_SETS
POTENTIAL_FILE_NAME GTH_POTENTIALS
&MGRID
CUTOFF {cutoff}
&END
&XC
&XC_FUNCTIONAL PBE
&END
&END
&SCF
EPS_SCF {tolerance}
MAX_SCF 60
{solver}
&PRINT
&RESTART OFF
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
    kinds = (
        f"&KIND {symbol}\nBASIS_SET {basis}\nPOTENTIAL GTH-PBE-q{VALENCES[symbol]}\n&END"
        for symbol in set(atoms.symbols)
    )
    text = _INPUT.format(
        cutoff=cutoff,
        tolerance=1e-4 if solver.startswith("OT") else 5e-4,
        solver=SOLVERS[solver],
        edges=" ".join(map(str, atoms.cell.lengths())),
        positions="\n".join(f"{a.symbol} {a.x} {a.y} {a.z}" for a in atoms),
        kinds="\n".join(kinds),
    )
    settings = {"OMP_NUM_THREADS": "1", "CP2K_DATA_DIR": str(FOLDER / "share/cp2k/data")}
    program = installed()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "input").write_text(text)
        start = time.perf_counter()
        printed = subprocess.check_output(
            [program, "input"], cwd=folder, env=os.environ | settings, text=True
        )
        seconds = time.perf_counter() - start
    if os.environ.get("VERBOSE"):
        print(printed, flush=True)
    step_seconds, energies = np.array(_STEP.findall(printed), float).T
    return to_one_mev(seconds, step_seconds, energies, atoms)
