"""DFTpy's side of the benchmark: Wang–Teter, truncated Newton, pyFFTW.

python dftpy_wang_teter.py STRUCTURE POTENTIAL.recpot POINTS [DENSITY.npy]
"""

import os
import sys

os.environ["DFTPY_FFTLIB"] = "pyfftw"

import ase.io
import numpy as np
from dftpy.field import DirectField
from dftpy.functional import Functional, LocalPseudo, TotalFunctional
from dftpy.grid import DirectGrid
from dftpy.ions import Ions
from dftpy.optimization import Optimization


def main(structure: str, potential: str, points: str, density_file: str | None = None) -> None:
    ions, shape = Ions.from_ase(ase.io.read(structure)), [int(points)] * 3
    grid = DirectGrid(ions.cell, shape, full=False)
    functional = TotalFunctional(
        PSEUDO=LocalPseudo(grid=grid, ions=ions, PP_list={"Al": potential}, PME=True),
        KE=Functional(type="KEDF", name="WT"),
        XC=Functional(type="XC", name="LDA"),
        HARTREE=Functional(type="HARTREE"),
    )
    uniform = DirectField(grid, data=np.full(shape, 3 * len(ions) / grid.volume))
    # DFTpy's own default: 1e-6 hartree per atom.
    optimizer = Optimization("TN", {"econv": 1e-6 * len(ions)}, functional)
    density = optimizer.optimize_rho(guess_rho=uniform)
    print("energy", functional.Energy(density))
    if density_file:
        np.save(density_file, np.asarray(density))


if __name__ == "__main__":
    main(*sys.argv[1:])
