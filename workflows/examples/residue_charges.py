"""Draw the charges of a result that came from a PDB file: by atom, and by residue.

python residue_charges.py RESULT.zarr PICTURE.png
"""

import sys

import numpy as np
import xarray as xr
from ase.units import Bohr
from matplotlib.figure import Figure

KINDS = {
    "Lys, Arg, His⁺": (["LYS", "ARG", "HIP"], "tab:blue"),
    "Asp, Glu": (["ASP", "GLU"], "tab:red"),
}


def draw(result, path):
    atoms = result[["positions", "charges", "residue_names", "residue_numbers"]].load()
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))

    from_behind = atoms.sortby(atoms.positions[:, 0])
    _, y, z = from_behind.positions.values.T * Bohr
    style = {"cmap": "RdBu", "vmin": -0.5, "vmax": 0.5, "edgecolors": "0.4", "linewidths": 0.2}
    figure.colorbar(left.scatter(z, y, 22, from_behind.charges, **style), label="charge / e")
    left.set(xlabel="z / Å", ylabel="y / Å", aspect="equal")

    # Each chain may number its residues anew.
    first = np.flatnonzero(np.diff(atoms.residue_numbers, prepend=np.nan))
    sums, names = np.add.reduceat(atoms.charges.values, first), atoms.residue_names.values[first]
    numbers = 1 + np.arange(len(first))
    right.bar(numbers, sums, 1, color="0.6")
    for label, (kinds, colour) in KINDS.items():
        if (own := np.isin(names, kinds)).any():
            right.bar(numbers[own], sums[own], 1, color=colour, label=label)
    right.set(xlabel="residue, in the order of the file", ylabel="charge of the residue / e")
    if right.get_legend_handles_labels()[0]:
        figure.legend(loc="outside upper right", ncols=len(KINDS), frameon=False)
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    draw(xr.open_zarr(sys.argv[1]), sys.argv[2])
