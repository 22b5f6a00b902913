"""Kohn–Sham in atomic orbitals, in molecular fragments, or clusters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stdask.arrays import Shape
from stdask.errors import InputError
from stdask.parallel.executor import Advance, Runner
from stdask.solvers.interface import Fermions, Solver
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.solver import ClusterSolver
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.method import FragmentMethod
from stdask.solvers.kohn_sham.filling import particle_count
from stdask.system.grid import Grid

# In bohr: the default edge of a core, the default halo, and what `check` adds to a halo.
_CORE, HALO, _WIDENING = 10.0, 10.0, 3.0
# The errors at the default halo, 1 meV per atom and 0.015 eV/Å as workflows/validation/cuts.py
# measures, and at any narrower one.
_ERRORS, _NARROW_ERRORS = (3.7e-5, 2.9e-4), (1.1e-3, 1.9e-3)
# `count_error` at the default halo. Each further bohr about halves it.
_COUNT_ERROR = 2e-4
# With spin, the margin of the count may be this many electrons, so that μ passes no single one.
_MARGIN_WITH_SPIN = 0.5


@dataclass(frozen=True, eq=False, kw_only=True)
class ClusterMethod(FragmentMethod):
    """Fragments that end at their halo. Every axis is cut, even one with a single core."""

    core_counts: Shape
    width: float
    """The width of the halo in bohr."""

    @property
    def counts(self) -> Shape:
        return self.core_counts

    @property
    def halo(self) -> float:
        return self.width

    @property
    def typical_errors(self) -> tuple[float, float]:
        return _ERRORS if self.halo >= HALO else _NARROW_ERRORS

    def solver(self, fermions: Fermions, runner: Runner, advance: Advance | None = None) -> Solver:
        shared = (fermions, self.smearing, runner, advance, self.bases, self.cores)
        return ClusterSolver(*shared, self.count_error, self.halo)

    def for_dos(self, mesh: Shape | None) -> Sequence["ClusterMethod"]:
        if mesh and max(mesh) > 1:
            raise InputError("kpoints: clusters have none, for their halos hold the images")
        return [self]

    def widened(self) -> "ClusterMethod":
        return replace(self, width=max(self.halo, HALO) + _WIDENING)

    @property
    def count_error(self) -> float:
        """Twice the typical relative error in the electrons of all fragments together."""
        return max(_COUNT_ERROR / 2 ** max(self.halo - HALO, 0), 1e-6)

    @property
    def halo_for_spin(self) -> float:
        """The least halo in bohr with which the count tells single electrons; 0 if any does."""
        excess = _COUNT_ERROR * particle_count(self.first) / _MARGIN_WITH_SPIN
        return HALO + math.ceil(math.log2(excess)) if excess > 1 else 0.0


def core_counts(grid: Grid, edges: Sequence[float] | None) -> Shape:
    """The number of fragments along each axis, for core edges in bohr or else the default."""
    counts = np.maximum(np.rint(grid.spacing * grid.shape / (edges or _CORE)), 1)
    return tuple(counts.astype(int).tolist())
