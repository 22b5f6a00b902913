"""Kohn–Sham in plane waves, with its cutoff, k-points and fragments resolved."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from stdask.arrays import Shape
from stdask.bases.basis import Basis
from stdask.input.basis import PLANE_WAVES, SIZES
from stdask.input.settings import MethodSettings
from stdask.orbitals.kpoints import is_real
from stdask.orbitals.occupations import BROAD_WIDTH, Smearing
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.layout import Layout
from stdask.solvers.interface import Fermions, PassCost
from stdask.solvers.kohn_sham.cuts.geometry import (
    Cut,
    Interval,
    boxes_in_bohr,
    cuts_as_facts,
    cuts_in_points,
    narrowest_halo,
)
from stdask.solvers.kohn_sham.filling import SPIN_EXCESS, particle_count
from stdask.solvers.kohn_sham.method import KohnSham
from stdask.solvers.kohn_sham.plane_waves.box import Box, PlaneWaveBasis, boxes_of
from stdask.solvers.kohn_sham.plane_waves.cost import TaskSize
from stdask.solvers.kohn_sham.plane_waves.diagonalisation import Diagonaliser
from stdask.solvers.kohn_sham.plane_waves.partition import least_halo, task_sizes
from stdask.solvers.kohn_sham.plane_waves.solver import PlaneWaveSolver
from stdask.solvers.kohn_sham.plane_waves.state import Eigenproblem
from stdask.solvers.kohn_sham.solver import UnstoredState
from stdask.system.grid import Grid
from stdask.system.symmetry import Symmetry
from stdask.words import by

# Ions that are deeper than this, in hartree, make st5 slow and its density a poor start.
_SHALLOW = 2.5
# Typical, for a plan.
_PASSES, _PASSES_WITH_PROJECTORS = 6, 9
# Hartree per bohr, or 0.04 eV/Å: typical of a component at the default halo.
_FORCE_ERROR = 8e-4
# Over the Fermi wave number²: an edge that would magnify the rounding of single precision.
_SHARP_SMEARING = 2e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class PlaneWaveMethod(KohnSham):
    """With the plane waves up to the cutoff, in each fragment's box."""

    cuts: tuple[Cut, ...]
    span: tuple[Basis, ...] = ()
    """By species, the atomic orbitals to which a check restricts the bands."""

    @cached_property
    def basis(self) -> PlaneWaveBasis:
        return PlaneWaveBasis.of(self.cutoff, self.species, self.span)

    @property
    def counts(self) -> Shape:
        return tuple(cut.count for cut in self.cuts)

    @property
    def halo(self) -> float:
        return narrowest_halo(self.cuts, self.first.grid)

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

    def boxes(self, fermions: Fermions, numbers: Iterable[int] | None = None) -> list[Box]:
        """All in C order, or some by their number in it."""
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
        boxes: list[Box],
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

    def task_size(self, fermions: Fermions, real: bool) -> TaskSize:
        """That of the largest box."""
        return task_sizes(fermions, self.cutoff, self.cuts, real)[1]

    def cheaper(self, settings: MethodSettings) -> tuple[str, MethodSettings] | None:
        if not self.species:
            return None
        keys = {"basis": SIZES[0], "fragment": None, "halo": "auto"}
        return f'basis = "{SIZES[0]}"', settings.model_copy(update=keys)

    def precursor(self) -> MethodSettings | None:
        species = self.species
        if not species or any(one.projectors or one.potential.min() < -_SHALLOW for one in species):
            return None
        return MethodSettings(name="st5", smearing=max(self.smearing.width, 0.01), accuracy=2e-3)

    def load_state(self, stored: Mapping[str, Any], same_grid: bool) -> UnstoredState:
        return UnstoredState()

    def cost(self, fermions: Fermions, layout: Layout, cores: int, threads: int) -> PassCost:
        kpoints, fragments = self.distinct_kpoints, math.prod(self.counts)
        all_points = math.prod(sum(cut.lengths) for cut in self.cuts)
        size, largest = task_sizes(fermions, self.cutoff, self.cuts, all(map(is_real, kpoints)))
        tasks = fragments * len(kpoints) * (2 if fermions.spin else 1)
        return PassCost(
            tasks=tasks,
            team=max(1, min(threads, cores // tasks)),
            window_points=math.prod(max(cut.lengths) for cut in self.cuts),
            halo_overhead=all_points / fermions.grid.size - 1,
            iterations=_PASSES_WITH_PROJECTORS if size.has_projectors else _PASSES,
            task_seconds=size.seconds,
            task_bytes=largest.working_bytes,
            kept_bytes=size.kept_bytes(tasks),
            smaller="a smaller method.fragment, method.halo or method.cutoff",
        )

    def resolved(self) -> dict[str, Any]:
        grid = self.first.grid
        edges = (grid.spacing * grid.shape / self.counts).tolist()
        return super().resolved() | {
            "basis": PLANE_WAVES,
            "fragment": [e if n > 1 else "inf" for e, n in zip(edges, self.counts, strict=True)],
            "halo": "inf" if math.isinf(self.halo) else self.halo,
        }

    def physics(self, settings: MethodSettings) -> dict[str, object]:
        return super().physics(settings) | {"fragment": cuts_in_points(self.cuts)}

    def summary(self, settings: MethodSettings) -> list[tuple[str, str]]:
        grid = self.first.grid
        fragments = "none: the cell stays whole"
        if math.prod(self.counts) > 1:
            cores = by(f"{edge:.1f}" for edge in grid.spacing * grid.shape / self.counts)
            fragments = (
                f"{by(self.counts)}, with cores of {cores} in {boxes_in_bohr(self.cuts, grid)}"
            )
        return [*super().summary(settings), ("fragments", fragments)]

    def attributes(self, settings: MethodSettings) -> dict[str, Any]:
        return super().attributes(settings) | cuts_as_facts(self.cuts)


def grid_spacing(cutoff: float) -> float:
    """The density has wave numbers up to 2√(2 cutoff)."""
    return math.pi / (2 * math.sqrt(2 * cutoff))


def grid_cutoff(grid: Grid) -> float:
    """The highest whose density the grid holds."""
    return (math.pi / (2 * float(grid.spacing.max()))) ** 2 / 2
