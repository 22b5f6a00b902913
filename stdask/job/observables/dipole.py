"""The dipole Σ Z_a R_a − ∫ r n, and the work functions that follow from it."""

import math

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.executor import Runner
from stdask.parallel.field import Field, Own
from stdask.pseudopotentials.ions import Ions
from stdask.scf.state import Iteration
from stdask.system.boundary import Pbc, open_projector
from stdask.system.grid import Grid
from stdask.system.symmetry import Symmetry


def density_for_dipole(last: Iteration, grid: Grid, symmetry: Symmetry | None) -> Field:
    """The density to take a dipole of: the loop's last output, but for a slab its last input.

    The input made the potential and μ, while the output is not screened: in a thick metal, a
    residual of 1e-4 can be electrons that have crossed the slab, and move its work functions by eV.
    A slab whose sides a symmetry swaps takes the output, which alone has that symmetry exactly.
    """
    if grid.boundary != "slab":
        return last.density.total
    axis = grid.pbc.index(False)
    has_equal_sides = symmetry and (symmetry.rotations[:, axis, axis] < 0).any()
    return last.density.total if has_equal_sides else last.state.density.total


def dipole(density: Field, ions: Ions, grid: Grid, runner: Runner) -> Array:
    """The dipole of the ions and electrons along the open axes, about the Cartesian origin."""
    planes = electrons_by_plane(density, grid, runner)
    in_steps = np.array([counts @ np.arange(len(counts)) for counts in planes])
    of_electrons = planes[0].sum() * grid.origin + in_steps @ grid.steps
    return (ions.valences @ ions.positions - of_electrons) @ open_projector(grid.cell, grid.pbc)


def supercell_dipole(planes: list[Array], ions: Ions, grid: Grid, pbc: Pbc) -> Array:
    """A neutral supercell's dipole along the axes not in `pbc`, each cut at its emptiest plane."""
    in_steps, coordinates = np.zeros(3), ions.sites(grid).coordinates
    for axis in np.flatnonzero(np.logical_not(pbc)):
        electrons, points = planes[axis], grid.shape[axis]
        cut = np.abs(electrons).argmin() + 0.5
        in_steps[axis] = ions.valences @ ((coordinates[:, axis] - cut) % points)
        in_steps[axis] -= electrons @ ((np.arange(points) - cut) % points)
    return in_steps @ grid.steps @ open_projector(grid.cell, pbc)


def work_functions(moment: Array, mu: float, grid: Grid) -> list[float]:
    """The work functions of a slab whose dipole is `moment`, at the start and end of its open axis.

    The potential tends to ±2πP/A there, so no value has to be read from the vacuum.
    """
    level = 2 * math.pi * float(moment @ grid.cell[grid.pbc.index(False)]) / grid.volume
    return [level - mu, -level - mu]


def electrons_by_plane(density: Field, grid: Grid, runner: Runner) -> list[Array]:
    """The number of electrons in each plane of grid points, as an array for each axis."""
    [joined] = runner.run(density.map(_by_plane, Own.REGION, grid).total())
    return np.split(grid.point_volume * joined, np.cumsum(grid.shape[:2]))


def _by_plane(block: Array, region: Region, grid: Grid) -> Array:
    sums = [np.zeros(points) for points in grid.shape]
    for by_plane, part, others in zip(sums, region, ((1, 2), (0, 2), (0, 1)), strict=True):
        by_plane[part] = block.sum(axis=others, dtype=float)
    return np.concatenate(sums)
