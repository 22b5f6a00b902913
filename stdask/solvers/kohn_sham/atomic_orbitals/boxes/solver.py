"""A box reads a window of the potential, and returns a patch of the density. No matrix travels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stdask.arrays import Array, Region
from stdask.orbitals.dos import LevelAxis
from stdask.orbitals.kpoints import KPoint, Twists
from stdask.parallel.field import Field, Own
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.parallel.tiles import Windows
from stdask.solvers.kohn_sham.atomic_orbitals.boxes import tasks
from stdask.solvers.kohn_sham.atomic_orbitals.boxes.box import Box, Shared
from stdask.solvers.kohn_sham.atomic_orbitals.boxes.forces import core_forces
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.solver import FragmentSolver, Pass, Spin
from stdask.solvers.kohn_sham.cuts.geometry import Cut, Fragment
from stdask.terms.nearby import nearby_sites


@dataclass(eq=False)
class BoxSolver(FragmentSolver):
    """It takes a potential on the points of each box."""

    cuts: Sequence[Cut]
    kpoints: Mapping[KPoint, float]
    twists: Twists | None

    def __post_init__(self) -> None:
        super().__post_init__()
        grid, ions = self.fermions.grid, self.fermions.ions
        assert ions
        shared = Shared.of(self.fermions, self.cuts, self.kpoints, self.bases)
        fragments = list(map(shared.fragment, self.cores.regions))
        self._windows, self._patches = (
            Windows.of_regions([region_of(one, grid) for one in fragments], self.cores.counts)
            for region_of in (Fragment.readable, Fragment.patch)
        )
        self._shared = self.on_every_core(shared)
        if self.twists:
            self._shared = self._shared.map(_twisted, Own.REGION, self.twists)
        self._sites = nearby_sites(ions, grid, self.cores, shared.site_reach)

    def make_fragments(self, shapes: Lazy) -> Field:
        boxes = self._sites.map(Box.of, Own.REGION, self._shared, shapes)
        self.runner.run(keep=[boxes, self._shared])
        return boxes

    def take_potential(self, fragments: Field, potential: Field, shapes: Lazy) -> Field:
        windows = potential.windows(self._windows, self.cores)
        return fragments.map(tasks.potential, windows, self._shared)

    def level_task(self, taken: Field, shapes: Lazy) -> list[Any]:
        return [tasks.solved, taken, self._shared, shapes]

    def density(self, fragments: Field, spin: Spin, shapes: Lazy, layout: Layout) -> Field:
        arguments = (fragments, Own.REGION, *spin, self._shared, shapes)
        patches = Field(self._patches.layout, tasks.density, *arguments)
        return patches.added_into(layout, self._patches)

    def ldos(self, fragments: Field, spins: list[Spin], shapes: Lazy, layout: Layout) -> Field:
        first, *others = (self.density(fragments, one, shapes, layout) for one in spins)
        return first.map(_single_sum, others)

    def ridge_energies(self, fragments: Field, spin: Spin) -> Field:
        return fragments.map(tasks.ridge_energy, *spin, self._shared)

    def core_forces(self, state: Pass, index: int, spin: Spin) -> list[Field]:
        arguments = (state.taken[index], *spin, self._shared, state.shapes)
        return [state.fragments.map(core_forces, *arguments)]

    def in_spheres(self, fragments: Field, levels: Field, tables: Field, axis: LevelAxis) -> Field:
        return fragments.map(tasks.in_spheres, levels, self._shared, tables, axis)


def _twisted(shared: Shared, core: Region, twists: Twists) -> Shared:
    counts = list(map(len, shared.intervals))
    place = [[*axis].index(part.start) for axis, part in zip(shared.intervals, core, strict=True)]
    number, cut = int(np.ravel_multi_index(place, counts)), [count > 1 for count in counts]
    return replace(shared, kpoints=twists.applied(shared.kpoints, cut, number))


def _single_sum(block: Array, others: list[Array]) -> Array:
    return sum(others, block).astype(np.float32)
