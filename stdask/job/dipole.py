"""The dipole of an open system: Σ Z_a R_a − ∫ r n, about the Cartesian origin."""

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.executor import Runner
from stdask.parallel.field import Field, Own
from stdask.pseudopotentials.ions import Ions
from stdask.system.grid import Grid


def dipole(density: Field, ions: Ions, grid: Grid, runner: Runner) -> Array:
    [of_electrons] = runner.run(density.map(_first_moment, Own.REGION, grid).total())
    return ions.valences @ ions.positions - of_electrons


def _first_moment(block: Array, region: Region, grid: Grid) -> Array:
    profiles = (block.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1)))
    in_steps = [
        profile @ np.arange(part.start, part.stop)
        for profile, part in zip(profiles, region, strict=True)
    ]
    return grid.point_volume * (block.sum() * grid.origin + in_steps @ grid.steps)
