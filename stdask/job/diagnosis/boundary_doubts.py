"""Warnings that the boundary of the box may have spoilt a finished calculation."""

import math
from typing import NamedTuple

import numpy as np
from ase.units import Bohr, Debye, Hartree

from stdask.arrays import Array, Region
from stdask.job.calculation import Calculation
from stdask.job.fixed_potential import FixedPotential
from stdask.job.observables.dipole import electrons_by_plane, supercell_dipole
from stdask.parallel.executor import Runner
from stdask.parallel.field import Own
from stdask.scf.state import Iteration
from stdask.setup.setup import Setup
from stdask.solvers.levels import LevelSolver
from stdask.system.boundary import axis_names, boundary_name
from stdask.system.grid import Grid

# An open box is too small if more than this share of the particles would lie outside it.
_EDGE_SHARE = 3e-3
# The highest filled level leaves out this share of the electrons: more than cuts put into a gap.
_TOP_SHARE = 3e-3
# A grid plane may lie in vacuum if it has less than this share of the mean plane's electrons.
_EMPTY_PLANE = 0.03
# A supercell's dipole is sizeable from this step of a slab's potential, or this energy per atom.
_SIZEABLE_STEP, _SIZEABLE_ENERGY = 0.1 / Hartree, 0.01 / Hartree
# Before convergence the step must be this many times as large, for it may be the loop's error.
_BEFORE_CONVERGENCE = 3.0


class ImageDipole(NamedTuple):
    """The effect of a dipole's periodic images, in words, and the boundary that removes them."""

    effect: str
    boundary: str


def boundary_doubts(calculation: Calculation, last: Iteration) -> list[str]:
    setup = calculation.setup
    if all(setup.grid.pbc):
        dipole = image_dipole(calculation, last) if last.record.converged else None
        return [f'{dipole.effect}; set system.boundary = "{dipole.boundary}"'] if dipole else []
    return _field_doubts(calculation, last) or _edge_doubts(setup, last, calculation.executor)


def _edge_doubts(setup: Setup, last: Iteration, runner: Runner) -> list[str]:
    grid = setup.grid
    [at_edge] = runner.run(last.density.total.map(_edge_sum, Own.REGION, grid).total())
    # What would lie beyond the box if the density kept its edge value for another bohr or so.
    outside = at_edge * grid.point_volume / grid.spacing.min() / setup.fermions.wave_number
    if outside <= _EDGE_SHARE * last.record.particles:
        return []
    remedy = "enlarge system.cell" if setup.model else "give it more vacuum"
    return [f"the density reaches the edge of the open box; {remedy}"]


def _field_doubts(calculation: Calculation, last: Iteration) -> list[str]:
    setup, runner, highest = calculation.setup, calculation.executor, last.record.mu
    if setup.fermions.electric_field is None:
        return []
    [lowest] = runner.run(last.potential.total.map(_edge_least, Own.REGION, setup.grid).fold(min))
    if lowest < highest and isinstance(calculation.problem.solver, LevelSolver):
        # In a gap, μ may lie far above any electron.
        dos = FixedPotential.of_run(calculation, last).levels(thrifty=True).dos
        highest = dos.level_at((1 - _TOP_SHARE) * last.record.particles)
    if lowest >= highest:
        return []
    return [
        "the field pulls electrons into the vacuum: at the edge of the box the potential is "
        f"{(highest - lowest) * Hartree:.2g} eV below their highest level; take less vacuum, or a "
        "lower system.electric_field, whose bare numbers are in units of 51.4 V/angstrom"
    ]


def image_dipole(calculation: Calculation, last: Iteration) -> ImageDipole | None:
    """The effect of a sizeable dipole across a periodic cell's vacuum, or None if there is none."""
    setup, runner = calculation.setup, calculation.executor
    grid, ions, structure = setup.grid, setup.ions, setup.structure
    is_neutral = setup.interaction.direct and not setup.settings.system.charge
    if not (ions and structure and is_neutral and all(grid.pbc)) or setup.interaction.solvent:
        return None
    # The input density counts: a metal's unscreened output keeps a false dipole far longer.
    planes = electrons_by_plane(last.state.density.total, grid, runner)
    # The density is asked first, because `vacuum_axes` sorts the atoms, which is slow for millions.
    if all(profile.min() > _EMPTY_PLANE * profile.mean() for profile in planes):
        return None
    if not (axes := structure.vacuum_axes):
        return None
    pbc = tuple(axis not in axes for axis in range(3))
    size = float(np.linalg.norm(supercell_dipole(planes, ions, grid, pbc)))
    # In a thin vacuum, the electrons of the emptiest plane could be counted on either side.
    lengths = grid.plane_spacing * grid.shape
    size = max(size - sum(abs(planes[axis]).min() * lengths[axis] for axis in axes), 0.0)
    # The energy that the dipole gains from its images, if the vacuum axes are about equally long.
    energy = 2 * math.pi * size**2 / (len(axes) * grid.volume)
    step = 4 * math.pi * size * lengths[axes[0]] / grid.volume
    has_levels = isinstance(calculation.problem.solver, LevelSolver)
    least_step = _SIZEABLE_STEP * (1 if last.record.converged else _BEFORE_CONVERGENCE)
    shifts_levels = has_levels and len(axes) == 1 and step >= least_step
    if energy < _SIZEABLE_ENERGY * len(ions) and not shifts_levels:
        return None
    names = axis_names(not periodic for periodic in pbc)
    effect = (
        f"a dipole of {size * Bohr / Debye:.2g} debye feels its images across the vacuum along "
        f"{names}, which lowers the energy by about {energy * Hartree:.2g} eV and shifts the levels"
    )
    return ImageDipole(effect, boundary_name(pbc))


def _faces(block: Array, region: Region, grid: Grid) -> list[Array]:
    """The block's values on each of its faces that is also an open face of the box."""
    return [
        block.take(face, axis)
        for axis, (part, length) in enumerate(zip(region, grid.shape, strict=True))
        for face, is_outer in ((0, part.start == 0), (-1, part.stop == length))
        if is_outer and not grid.pbc[axis]
    ]


def _edge_sum(block: Array, region: Region, grid: Grid) -> float:
    return sum(float(face.sum()) for face in _faces(block, region, grid))


def _edge_least(block: Array, region: Region, grid: Grid) -> float:
    return min((float(face.min()) for face in _faces(block, region, grid)), default=math.inf)
