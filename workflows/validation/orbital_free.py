"""The paper's methods, and DFTpy's Wang–Teter, against pw.x. It takes five minutes."""

import subprocess
import sys
import tempfile
from pathlib import Path

import ase.io
import espresso
import numpy as np
from systems import ROOT, files, kohn_sham
from tables import MEV, signed, write_row

import stdask

HEADER = [
    "",
    "fcc Al: distance",
    "Energy error, eV/atom",
    "Diamond Si: distance",
    "Energy error, eV/atom",
]
METHODS = ("tf", "st3p", "st5", "st7-finite", "st5-inf", "st7")
STRUCTURES = {"Al": ROOT / "tests/reference/al4.xyz", "Si": ROOT / "tests/reference/si2.xyz"}
POINTS, SMEARING = 24, 0.03


def system(symbol):
    return {
        "structure": ase.io.read(STRUCTURES[symbol]),
        "pseudopotentials": files("{}.lda.recpot", symbol),
    }


def entries(energy, density, peer):
    exact = espresso.density_on(density.shape, peer.millers, peer.components)
    error = (energy - peer.energy) * MEV / 1000 / len(peer.positions)
    return [f"{np.abs(density - exact).sum() / exact.sum():.1%}", signed(error, 2)]


def wang_teter():
    with tempfile.TemporaryDirectory() as scratch:
        script, output = ROOT / "workflows/benchmarks/dftpy_wang_teter.py", Path(scratch, "n.npy")
        arguments = [
            script,
            STRUCTURES["Al"],
            system("Al")["pseudopotentials"]["Al"],
            POINTS,
            output,
        ]
        printed = subprocess.check_output([sys.executable, *map(str, arguments)], text=True)
        return float(printed.split()[-1]), np.load(output)


if __name__ == "__main__":
    peers = {
        one: espresso.run(
            kohn_sham(*system(one).values(), 11, 8, smearing=SMEARING), {}, forces=False
        )
        for one in STRUCTURES
    }
    for name in METHODS:
        row, method = [f"`{name}`"], {"name": name, "smearing": SMEARING, "halo": "inf"}
        for symbol, peer in peers.items():
            result = stdask.run(
                {"system": system(symbol), "grid": {"shape": [POINTS] * 3}, "method": method}
            )
            row += entries(result.energy, result.density.values, peer)
        write_row("orbital-free", HEADER, row)
    write_row(
        "orbital-free",
        HEADER,
        ["Wang–Teter, by DFTpy", *entries(*wang_teter(), peers["Al"]), "", ""],
    )
