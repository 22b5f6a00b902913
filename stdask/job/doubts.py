"""What a finished calculation should be doubted for."""

import numpy as np

from stdask.arrays import Array, Region
from stdask.job.closed_shells import closed_shell_electrons
from stdask.job.hirshfeld import shares_of_atoms
from stdask.parallel.executor import Executor
from stdask.parallel.field import Own
from stdask.scf.state import Iteration
from stdask.setup.setup import Setup
from stdask.setup.shells import open_level_doubts
from stdask.system.grid import Grid

_NEGATIVE_SHARE = 0.01
_EDGE_SHARE = 3e-3


def doubts(setup: Setup, last: Iteration, executor: Executor) -> list[str]:
    record, found = last.record, []
    if record.negative_charge > _NEGATIVE_SHARE * record.particles:
        found.append(
            f"the density is negative in places, by {record.negative_charge / record.particles:.1%}"
            " of the particle number; the factorization is poor for this potential"
        )
    if record.converged:
        found += setup.method.doubts(record.diagnostics)
        found += open_level_doubts(setup, record.diagnostics)
        if setup.method.may_miscount(record.diagnostics):
            found += _charge_doubts(setup, last, executor)
    if not all(setup.grid.pbc):
        [at_edge] = executor.run(last.density[0].map(_edge_sum, Own.REGION, setup.grid).total())
        # What would lie beyond the box if the density kept its edge value for another bohr or so.
        outside = (
            at_edge
            * setup.grid.point_volume
            / setup.grid.spacing.min()
            / setup.fermions.wave_number
        )
        if outside > _EDGE_SHARE * record.particles:
            remedy = "enlarge system.cell" if setup.model else "give it more vacuum"
            found.append(f"the density reaches the edge of the open box; {remedy}")
    return found


def _charge_doubts(setup: Setup, last: Iteration, executor: Executor) -> list[str]:
    ions, grid = setup.ions, setup.grid
    assert ions
    populations = shares_of_atoms(last.density[0], ions, grid, executor)
    if (electrons := closed_shell_electrons(populations, ions, grid)) is None:
        return [
            "the fragments cannot tell so many electrons from two more or fewer, and have filled "
            "closed shells; be sure of system.charge"
        ]
    if abs(electrons - last.record.particles) < 0.5:
        return []
    return [
        f"the closed shells of this structure have the charge {ions.valences.sum() - electrons:g}, "
        "and the fragments have filled those; correct system.charge, or set method.fragment = inf"
    ]


def _edge_sum(block: Array, region: Region, grid: Grid) -> float:
    result = 0.0
    for axis in np.flatnonzero(np.logical_not(grid.pbc)):
        part, length = region[axis], grid.shape[axis]
        faces = [face for face, outer in ((0, part.start == 0), (-1, part.stop == length)) if outer]
        result += float(block.take(faces, axis).sum()) if faces else 0.0
    return result
