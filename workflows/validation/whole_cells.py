"""Whole cells against pw.x, with the same potential, cutoff, k-points and smearing.

    python whole_cells.py [CASE ...]

It stores pw.x's answers for the tests, and writes the table of the manual. All cases take five
minutes.
"""

import sys
import tempfile
from pathlib import Path

import espresso
import numpy as np
from systems import STORED, peer_files
from tables import EV_PER_ANGSTROM, GPA, MEV, signed, write_row
from whole_cases import CASES, PEER_KEYS, tables_of

import stdask

HEADER = [
    "Case",
    "Cutoff / Ha",
    "Iterations",
    "meV/atom",
    "Distance",
    "Force / (eV/Å)",
    "Stress / GPa",
    "Moment",
]
# Of a larger density, the tests hold only the Fourier components of the longest waves.
_STORED_COMPONENTS = 4000


def store(name, answer):
    longest = np.s_[:_STORED_COMPONENTS]
    np.savez_compressed(
        STORED / f"{name}.npz",
        energy=answer.energy,
        forces=answer.forces,
        stress=np.zeros(0) if answer.stress is None else answer.stress,
        magnetization=answer.magnetization,
        millers=answer.millers[longest].astype(np.int8),
        components=answer.components[longest].astype(np.complex64),
    )


def compare(name, tables, answer):
    result = stdask.run(tables)
    exact = espresso.density_on(result.density.shape, answer.millers, answer.components)
    periodic, spin = "stress" in result.attrs, "magnetization" in result.attrs
    row = [
        name,
        tables["method"]["cutoff"],
        result.iterations,
        signed(MEV * (result.energy - answer.energy) / len(result.positions), 2),
        f"{np.abs(result.density.values - exact).sum() / exact.sum():.0e}".replace("e-0", "e-"),
        f"{EV_PER_ANGSTROM * np.abs(result.forces.values - answer.forces).max():.4f}",
        f"{GPA * np.abs(result.stress - answer.stress).max():.3f}" if periodic else "",
        signed(result.magnetization - answer.magnetization, 4) if spin else "",
    ]
    write_row("whole cells", HEADER, row)


if __name__ == "__main__":
    STORED.mkdir(exist_ok=True)
    for name in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as scratch:
            tables = tables_of(name, Path(scratch))
            answer = espresso.run(tables, peer_files(tables), **PEER_KEYS.get(name, {}))
            store(name, answer)
            compare(name, tables, answer)
