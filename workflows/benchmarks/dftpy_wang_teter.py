"""DFTpy's side of the benchmark: Wang–Teter with forces, by pyFFTW and particle-mesh Ewald.

python dftpy_wang_teter.py STRUCTURE POTENTIAL.recpot POINTS OPTIMISER RESULT.npz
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

# DFTpy's own default, in hartree per atom.
TOLERANCE = 1e-6


def main(structure: str, potential: str, points: str, optimiser: str, output: str) -> None:
    ions, shape = Ions.from_ase(ase.io.read(structure)), [int(points)] * 3
    grid = DirectGrid(ions.cell, shape, full=False)
    functional = TotalFunctional(
        PSEUDO=LocalPseudo(grid=grid, ions=ions, PP_list={"Al": potential}, PME=True),
        KE=Functional(type="KEDF", name="WT"),
        XC=Functional(type="XC", name="LDA"),
        HARTREE=Functional(type="HARTREE"),
    )
    uniform = DirectField(grid, data=np.full(shape, 3 * len(ions) / grid.volume))
    minimiser = Optimization(optimiser, {"econv": TOLERANCE * len(ions)}, functional)
    density = minimiser.optimize_rho(guess_rho=uniform)
    forces = functional.get_forces(density, ions)
    np.savez(output, energy=minimiser.functional.energy, forces=forces)


if __name__ == "__main__":
    main(*sys.argv[1:])
