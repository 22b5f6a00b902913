"""The methods without orbitals against pw.x. It takes five minutes.

python orbital_free.py [METHOD ...]
"""

import sys

import ase.io
import espresso
import numpy as np
from systems import ROOT, files, kohn_sham
from tables import MEV, signed, write_row

import stdask
from stdask.input.methods import KINETIC_FUNCTIONALS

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


if __name__ == "__main__":
    peers = {
        symbol: espresso.run(
            kohn_sham(*system(symbol).values(), 11, 8, smearing=SMEARING), {}, forces=False
        )
        for symbol in STRUCTURES
    }
    for name in sys.argv[1:] or (*METHODS, *KINETIC_FUNCTIONALS):
        row, method = [f"`{name}`"], {"name": name}
        method |= {"smearing": SMEARING, "halo": "inf"} if name in METHODS else {}
        for symbol, peer in peers.items():
            result = stdask.run(
                {"system": system(symbol), "grid": {"shape": [POINTS] * 3}, "method": method}
            )
            row += entries(result.energy, result.density.values, peer)
        write_row("orbital-free", HEADER, row)
