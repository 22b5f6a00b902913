"""A crystal at several volumes, and what its energies say of where to look next."""

from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.job.studies.placement import Placement
from stdask.setup.moving import GRID_STRAIN
from stdask.setup.setup import Setup
from stdask.storage.answers import Answer

# The next scan's middle differs from the last one's lowest volume by at most this, in ln V.
_FARTHEST_MOVE = 0.25
# A magnet has at least this moment in Bohr magnetons. The moment jumps if its change between two
# volumes differs from the usual change by this share of it.
_MAGNET, _JUMP = 0.2, 0.1


@dataclass(frozen=True, eq=False)
class Scan:
    """The crystal at rising volumes, all on the grid and the k-points of one set-up."""

    setup: Setup
    answers: list[Answer]
    is_finished: bool
    """False if the limit on the steps has ended a relaxation."""

    @property
    def volumes(self) -> Array:
        return np.abs(np.linalg.det([answer.cell for answer in self.answers]))

    @property
    def energies(self) -> Array:
        return np.array([answer.energy for answer in self.answers])

    @property
    def has_spin_jump(self) -> bool:
        moments = np.array([answer.absolute_magnetization for answer in self.answers])
        steps = np.diff(moments)
        jump = np.abs(steps - np.median(steps)).max()
        return bool(moments.max() > _MAGNET and jump > _JUMP * moments.max())

    @property
    def has_outgrown_its_grid(self) -> bool:
        """Whether the relaxed shape has stretched an axis by twice what a grid is kept for."""
        changes = np.linalg.solve(self.setup.grid.cell, [answer.cell for answer in self.answers])
        return bool(np.linalg.svd(changes, compute_uv=False).max() > 1 + 2 * GRID_STRAIN)

    @property
    def is_unbound(self) -> bool:
        """Whether the energy falls ever faster as the crystal grows. Compressed ones stiffen."""
        bend = np.polyfit(np.log(self.volumes), self.energies, 2)[0]
        return bool(bend < 0 and (np.diff(self.energies) < 0).all() and not self.has_spin_jump)

    def likely_minimum(self) -> float:
        """The volume at the bottom of a parabola in ln V, or the farthest step downhill."""
        lowest = self.volumes[self.energies.argmin()]
        bend, slope, _ = np.polyfit(np.log(self.volumes / lowest), self.energies, 2)
        step = -slope / (2 * bend) if bend > 0 else -np.sign(slope)
        return float(lowest * np.exp(np.clip(step, -_FARTHEST_MOVE, _FARTHEST_MOVE)))

    def crystal_at(self, volume: float) -> Placement:
        """The crystal of the lowest energy, scaled to this volume."""
        lowest = self.answers[index := self.energies.argmin()]
        return scaled(Placement(lowest.positions, lowest.cell), volume / self.volumes[index])


def scaled(crystal: Placement, factor: float) -> Placement:
    """The crystal with its volume multiplied by `factor`."""
    assert crystal.cell is not None
    return Placement(crystal.positions * np.cbrt(factor), crystal.cell * np.cbrt(factor))
