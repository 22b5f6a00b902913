"""Kohn–Sham in atomic orbitals, in boxes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stdask.arrays import Array, Region, Shape
from stdask.bases.basis import function_count
from stdask.input.settings import MethodSettings
from stdask.orbitals.kpoints import KPoint, is_real
from stdask.orbitals.occupations import ROUNDING
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.solvers.interface import Fermions, PassCost, Solver
from stdask.solvers.kohn_sham.atomic_orbitals import cost
from stdask.solvers.kohn_sham.atomic_orbitals.boxes import forces, tasks
from stdask.solvers.kohn_sham.atomic_orbitals.boxes.box import Box, Shared
from stdask.solvers.kohn_sham.atomic_orbitals.boxes.solver import BoxSolver
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.forces import AtomForces
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.method import (
    IN_VACUUM,
    FixedMu,
    FragmentMethod,
    LoneCore,
)
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import Shapes
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.on_grid import shapes_for
from stdask.solvers.kohn_sham.cuts.axes import widened_cuts
from stdask.solvers.kohn_sham.cuts.geometry import (
    Cut,
    boxes_in_bohr,
    cuts_as_facts,
    cuts_in_points,
    narrowest_halo,
)
from stdask.solvers.kohn_sham.matter import Gap
from stdask.system.superposition import Sites
from stdask.system.symmetry import Symmetry
from stdask.terms.spin import BySpin

LEAST_HALOS = {Gap.NONE: 6.5, Gap.NARROW: 6.5, Gap.WIDE: 6.2}
"""In bohr."""
# 5 meV and 0.03 eV/Å, as workflows/validation/cuts.py measures.
_ERRORS = (1.8e-4, 6e-4)
# 0.1 eV/Å, where cuts meet a metal's surface along several axes, by surface_cuts.py beside that.
_ROUGH_FORCE_ERROR = 2e-3
# Seconds of one core for a pass: for the cube of a real box's size, and for each element of its
# sparse matrices. And the share of the products on the grid that the potential's matrix has.
_CUBE, _ELEMENT, _MATRIX_SHARE = 9e-11, 6e-8, 0.6
_COMPLEX = 3.5
# Bytes for the square of a real box's size: what one pass keeps, two passes, and a running task.
_ONE_PASS, _KEPT, _WORKING = 5, 8, 45
# Bytes for each point of a box, in its potentials and its mending.
_POINT = 20
# An atom with less of the core's weight has its force mostly from other boxes.
_LEAST_SHARE = 0.1


@dataclass(frozen=True, eq=False, kw_only=True)
class BoxMethod(FragmentMethod):
    """An axis that is not cut stays whole, with its k-points."""

    cuts: tuple[Cut, ...]
    gap: Gap
    """As far as the atoms tell."""

    @property
    def counts(self) -> Shape:
        return tuple(cut.count for cut in self.cuts)

    @property
    def halo(self) -> float:
        return narrowest_halo(self.cuts, self.first.grid)

    @property
    def typical_errors(self) -> tuple[float, float]:
        growth = max(1.0, LEAST_HALOS[self.gap] / self.halo) ** 2
        is_rough = self.gap is Gap.NONE and sum(bool(cut.long_boxes) for cut in self.cuts) > 1
        return growth * _ERRORS[0], max(growth * _ERRORS[1], is_rough * _ROUGH_FORCE_ERROR)

    def kpoints(self, symmetry: Symmetry | None) -> dict[KPoint, float]:
        """With a gap, the images along one axis may cancel those along another, in real numbers."""
        cut = [axis for axis, count in enumerate(self.counts) if count > 1]
        if self.gap is Gap.NONE or len(cut) < 2 or max(self.mesh) > 1 or self.twists:
            return super().kpoints(symmetry)
        return {tuple(0.5 * (axis in cut[:-1]) for axis in range(3)): 1.0}

    def solver(self, fermions: Fermions, runner: Runner, advance: Advance | None = None) -> Solver:
        shared = (fermions, self.smearing, runner, advance, self.bases, self.cores, ROUNDING)
        return BoxSolver(*shared, self.cuts, self.distinct_kpoints, self.twists)

    def widened(self) -> "BoxMethod":
        return replace(self, cuts=widened_cuts(self.first, self.cuts, LEAST_HALOS[self.gap]))

    def lone_core(self, number: int, potentials: BySpin, filling: FixedMu) -> Lazy:
        shared = Shared.of(self.sampled(self.first), self.cuts, self.distinct_kpoints, self.bases)
        core, shapes = self.cores.region(number), shapes_for(self.bases, 1.0)
        windows = [one.window(shared.fragment(core).readable(shared.grid)) for one in potentials]
        nearby = self.sites_near(core, shared.site_reach)
        return Lazy(_lone_box, windows, core, nearby, shared, filling, shapes)

    def cost(self, fermions: Fermions, layout: Layout, cores: int, threads: int) -> PassCost:
        assert fermions.ions
        grid, spins = fermions.grid, 1 + fermions.spin
        ratios = np.array([sum(cut.lengths) for cut in self.cuts]) / grid.shape
        sizes = self.function_counts()
        overlap = np.sum(sizes) / function_count(self.bases, fermions.ions.kinds)
        on_grid, elements = cost.grid_work(fermions, self.bases)
        words = [1 if is_real(k) else 2 for k in self.distinct_kpoints]
        dense = _CUBE * np.sum(sizes**3) * sum(1 if n == 1 else _COMPLEX for n in words)
        sparse = _ELEMENT * overlap * elements * len(words) ** 0.5
        seconds = spins * (dense + sparse + on_grid * (1 + _MATRIX_SHARE * overlap))
        tasks = spins * int(np.sum(sizes**3) / sizes.max() ** 3 + 0.5)
        points = math.prod(max(cut.lengths) for cut in self.cuts)
        squares = spins * sum(words) * float(np.sum(sizes**2))
        kept = _KEPT * squares + spins * _POINT * ratios.prod() * grid.size
        return PassCost(
            tasks=min(tasks, cores),
            team=1,
            window_points=points,
            halo_overhead=float(ratios.prod() - 1),
            iterations=cost.passes(fermions),
            task_seconds=float(seconds / min(tasks, cores)),
            task_bytes=_WORKING * max(words) * float(sizes.max()) ** 2,
            kept_bytes=float(kept + 4 * overlap * elements),
            unspilled_bytes=_ONE_PASS * squares,
            smaller="a smaller method.fragment, method.halo or method.basis",
        )

    def function_counts(self) -> Array:
        """About those in each box, as if each core were filled evenly."""
        grid = self.first.grid
        counts = self.sums_around([len(basis) for basis in self.bases], np.zeros(3))
        for axis, (cut, edges) in enumerate(zip(self.cuts, self.cores.edges, strict=True)):
            points, periodic = grid.shape[axis], grid.pbc[axis]
            ends = [(box.start, box.start + box.length) for box in cut.intervals(points, periodic)]
            turns, rests = np.divmod(ends, points) if periodic else (np.zeros((1, 2)), ends)
            # The share of each core, with its images, that lies below each end of each box.
            below = np.clip(np.subtract.outer(rests, edges[:-1]) / np.diff(edges), 0, 1)
            below += turns[..., None]
            counts = np.moveaxis(
                np.tensordot(below[:, 1] - below[:, 0], counts, (1, axis)), 0, axis
            )
        return counts

    def resolved(self) -> dict[str, Any]:
        edges = [e if n > 1 else "inf" for e, n in zip(self.edges, self.counts, strict=True)]
        return super().resolved() | {"fragment": edges}

    def physics(self, settings: MethodSettings) -> dict[str, object]:
        return super().physics(settings) | {"fragment": cuts_in_points(self.cuts)}

    def fragment_rows(self) -> list[tuple[str, str]]:
        return self.described_cuts(f"in {boxes_in_bohr(self.cuts, self.first.grid)}")

    def attributes(self, settings: MethodSettings) -> dict[str, Any]:
        return super().attributes(settings) | cuts_as_facts(self.cuts)

    def count_doubts(self, diagnostics: Mapping[str, float]) -> list[str]:
        """Boxes hold the number of electrons exactly."""
        return []


def _lone_box(
    windows: Sequence[Array],
    core: Region,
    nearby: Sites,
    shared: Shared,
    filling: FixedMu,
    shapes: Shapes,
) -> LoneCore:
    """One box by itself, in a window of each spin's potential."""
    # An atom's images are told apart, for each has a force of its own.
    nearby = Sites(nearby.coordinates, nearby.kinds, np.arange(len(nearby.kinds)))
    box, energy, found = Box.of(nearby, core, shared, shapes), 0.0, AtomForces.none()
    if not box:
        return IN_VACUUM
    for window in windows:
        potential = box.potential(window, shared.grid)
        levels = tasks.solved(box, filling.request, potential, None, shared, shapes)
        energy += filling.grand_potential(levels)
        if not box.shares.any():
            continue
        spin = levels, filling.occupation, shared, shapes
        found = found.plus(forces.of_bands(box, potential, *spin))
        found = found.plus(forces.of_faces(box, *spin, np.zeros(potential.shape)))
    inner = np.flatnonzero(box.shares > _LEAST_SHARE)
    inner = inner[np.lexsort(nearby.coordinates[box.atoms[inner]].T)]
    return LoneCore(energy, found.on(box.atoms[inner]) / box.shares[inner, None])
