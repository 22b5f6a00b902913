"""Kohn–Sham in plane waves, with its cutoff, k-points and fragments resolved."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from stdask.bases.basis import Basis
from stdask.input.settings import MethodSettings
from stdask.orbitals.occupations import BROAD_WIDTH, Smearing
from stdask.parallel.executor import Advance, Runner
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.cuts.geometry import Interval
from stdask.solvers.kohn_sham.filling import SPIN_EXCESS, particle_count
from stdask.solvers.kohn_sham.method import KohnSham
from stdask.solvers.kohn_sham.plane_waves.box import PlaneWaveBasis, WaveBox, boxes_of
from stdask.solvers.kohn_sham.plane_waves.diagonalisation import Diagonaliser
from stdask.solvers.kohn_sham.plane_waves.partition import least_halo
from stdask.solvers.kohn_sham.plane_waves.solver import PlaneWaveSolver
from stdask.solvers.kohn_sham.plane_waves.state import Eigenproblem
from stdask.system.grid import Grid
from stdask.system.symmetry import Symmetry

# Ions that are deeper than this, in hartree, make st5 slow and its density a poor start.
_SHALLOW = 2.5
# The typical error of a force component at the default halo, in hartree per bohr: 0.04 eV/Å, as
# workflows/validation/fragments.py measures.
_FORCE_ERROR = 8e-4
# A smearing below this multiple of k_F² would magnify the rounding of single precision.
_SHARP_SMEARING = 2e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class PlaneWaveMethod(KohnSham):
    """The plane waves up to the cutoff, in each fragment's box. A whole cell is one box."""

    span: tuple[Basis, ...] = ()
    """The atomic orbitals of each species, if `check` restricts the bands to them."""

    @cached_property
    def basis(self) -> PlaneWaveBasis:
        return PlaneWaveBasis.of(self.cutoff, self.species, self.span)

    @property
    def force_error(self) -> float:
        if math.isinf(self.halo):
            return 0.0
        return _FORCE_ERROR * max(1.0, least_halo(self.first) / self.halo) ** 2

    def solver(
        self, fermions: Fermions, runner: Runner, advance: Advance | None = None
    ) -> PlaneWaveSolver:
        symmetry = self.useful_symmetry(fermions)
        diagonaliser = self.diagonaliser(fermions, self.boxes(fermions), symmetry, runner, advance)
        return PlaneWaveSolver(
            fermions, self.smearing, runner, advance, diagonaliser, self.counts, symmetry
        )

    def intervals(self, grid: Grid) -> list[list[Interval]]:
        axes = zip(self.cuts, grid.shape, grid.pbc, strict=True)
        return [cut.intervals(points, periodic) for cut, points, periodic in axes]

    def boxes(self, fermions: Fermions, numbers: Iterable[int] | None = None) -> list[WaveBox]:
        """All boxes in C order, or only those with these `numbers` in that order."""
        grid, axes = fermions.grid, self.intervals(fermions.grid)
        if numbers is None:
            return boxes_of(axes, grid, self.basis, fermions.ions)
        boxes = []
        for number in numbers:
            place = zip(axes, np.unravel_index(number, self.counts), strict=True)
            boxes += boxes_of([[axis[i]] for axis, i in place], grid, self.basis, fermions.ions)
        return boxes

    def diagonaliser(
        self,
        fermions: Fermions,
        boxes: list[WaveBox],
        symmetry: Symmetry | None,
        runner: Runner,
        advance: Advance | None = None,
    ) -> Diagonaliser:
        spins = 2 if fermions.spin else 1
        kpoints, cut, problems = self.kpoints(symmetry), [n > 1 for n in self.counts], []
        for box in range(len(boxes)):
            twisted = self.twists.applied(kpoints, cut, box) if self.twists else kpoints
            for (k, weight), spin in product(twisted.items(), range(spins)):
                problems.append(Eigenproblem(box, spin, k, weight * 2 / spins))
        per_point = particle_count(fermions) / fermions.grid.size
        electrons = [
            (box.valence if fermions.ions else per_point * math.prod(box.fragment.shape))
            * (SPIN_EXCESS if fermions.spin else 1)
            for box in boxes
        ]
        sharp = self.smearing.width < _SHARP_SMEARING * fermions.wave_number**2
        watched = self.smearing.monotonic
        if fermions.ions and watched.width < BROAD_WIDTH:
            watched = Smearing(BROAD_WIDTH)
        return Diagonaliser(
            boxes, electrons, problems, self.smearing, watched, sharp, runner, advance
        )

    def precursor(self) -> MethodSettings | None:
        is_hard = any(ion.projectors or ion.potential.min() < -_SHALLOW for ion in self.species)
        if is_hard or not self.species:
            return None
        width, kind = max(self.smearing.width, 0.01), self.smearing.kind
        occupation = kind if self.smearing.is_hot else "gaussian"
        return MethodSettings(name="st5", smearing=width, occupation=occupation, accuracy=2e-3)


def grid_spacing(cutoff: float) -> float:
    """The spacing that holds the density, whose wave numbers go up to 2√(2 cutoff)."""
    return math.pi / (2 * math.sqrt(2 * cutoff))


def grid_cutoff(grid: Grid) -> float:
    """The highest cutoff whose density the grid holds."""
    return (math.pi / (2 * float(grid.spacing.max()))) ** 2 / 2
