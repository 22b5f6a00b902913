"""Kohn–Sham in atomic orbitals, in periodic fragments, or boxes."""

from dataclasses import dataclass, replace

from stdask.orbitals.kpoints import KPoint
from stdask.orbitals.occupations import ROUNDING
from stdask.parallel.executor import Advance, Runner
from stdask.solvers.interface import Fermions, Solver
from stdask.solvers.kohn_sham.atomic_orbitals.boxes.solver import BoxSolver
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.method import FragmentMethod
from stdask.solvers.kohn_sham.cuts.axes import widened_cuts
from stdask.solvers.kohn_sham.matter import Gap
from stdask.system.symmetry import Symmetry

LEAST_HALOS = {Gap.NONE: 6.5, Gap.NARROW: 6.5, Gap.WIDE: 6.2}
"""The least automatic halo in bohr, for each kind of matter."""
# The errors at those halos: 5 meV per atom and 0.03 eV/Å, as workflows/validation/cuts.py measures.
_ERRORS = (1.8e-4, 6e-4)
# The force error where cuts meet a metal's surface along several axes: 0.1 eV/Å, as
# workflows/validation/surface_cuts.py measures.
_ROUGH_FORCE_ERROR = 2e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class BoxMethod(FragmentMethod):
    """Fragments that wrap periodically. An axis that is not cut keeps its k-points."""

    gap: Gap
    """The kind of gap that the atoms suggest."""

    @property
    def typical_errors(self) -> tuple[float, float]:
        growth = max(1.0, LEAST_HALOS[self.gap] / self.halo) ** 2
        is_rough = self.gap is Gap.NONE and sum(bool(cut.long_boxes) for cut in self.cuts) > 1
        return growth * _ERRORS[0], max(growth * _ERRORS[1], is_rough * _ROUGH_FORCE_ERROR)

    def kpoints(self, symmetry: Symmetry | None) -> dict[KPoint, float]:
        """The weighted k-points. With a gap, one real twist lets the cut axes' images cancel."""
        cut = [axis for axis, count in enumerate(self.counts) if count > 1]
        if self.gap is Gap.NONE or len(cut) < 2 or max(self.mesh) > 1 or self.twists:
            return super().kpoints(symmetry)
        return {tuple(0.5 * (axis in cut[:-1]) for axis in range(3)): 1.0}

    def solver(self, fermions: Fermions, runner: Runner, advance: Advance | None = None) -> Solver:
        shared = (fermions, self.smearing, runner, advance, self.bases, self.cores, ROUNDING)
        return BoxSolver(*shared, self.cuts, self.distinct_kpoints, self.twists)

    def widened(self) -> "BoxMethod":
        return replace(self, cuts=widened_cuts(self.first, self.cuts, LEAST_HALOS[self.gap]))
