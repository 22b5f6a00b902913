"""Each box reads the potential around it, and returns its core's density. No matrix travels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stdask.arrays import Array, Region
from stdask.orbitals.kpoints import KPoint, Twists
from stdask.parallel.field import Field, Own
from stdask.parallel.lazy import Lazy
from stdask.parallel.tiles import Windows
from stdask.solvers.kohn_sham.atomic_orbitals.boxes import tasks
from stdask.solvers.kohn_sham.atomic_orbitals.boxes.box import Box, SharedByBoxes
from stdask.solvers.kohn_sham.atomic_orbitals.boxes.forces import core_forces
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.histogram import SpinLevels
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.solver import FragmentPass, FragmentSolver
from stdask.solvers.kohn_sham.cuts.geometry import Cut, Fragment
from stdask.solvers.kohn_sham.spectrum import Weighting
from stdask.terms.nearby import nearby_sites
from stdask.terms.parts import DENSITY, TAU, Potential


@dataclass(eq=False)
class BoxSolver(FragmentSolver):
    """The back end in periodic fragments, or boxes. Each keeps the potential on its own points."""

    cuts: Sequence[Cut]
    kpoints: Mapping[KPoint, float]
    twists: Twists | None
    solve_task = staticmethod(tasks.solved)
    ridge_task = staticmethod(tasks.ridge_energy)
    spheres_task = staticmethod(tasks.in_spheres)

    def __post_init__(self) -> None:
        super().__post_init__()
        grid, ions = self.fermions.grid, self.fermions.ions
        assert ions
        shared = SharedByBoxes.of(self.fermions, self.cuts, self.kpoints, self.bases)
        fragments = list(map(shared.fragment, self.cores.regions))
        self._windows, self._patches = (
            Windows.of_regions([region_of(box, grid) for box in fragments], self.cores.counts)
            for region_of in (Fragment.readable, Fragment.patch)
        )
        self.shared = self.on_every_core(shared)
        if self.twists:
            self.shared = self.shared.map(_twisted, Own.REGION, self.twists)
        self._sites = nearby_sites(ions, grid, self.cores, shared.site_reach)

    def make_fragments(self, shapes: Lazy) -> Field:
        boxes = self._sites.map(Box.of, Own.REGION, self.shared, shapes)
        self.runner.run(keep=[boxes, self.shared])
        return boxes

    def take_potential(self, potential: Potential, matrices: Lazy, shapes: Lazy) -> Field:
        local, v_tau = (
            potential.parts[name].windows(self._windows, self.cores)
            if name in potential.parts
            else None
            for name in (DENSITY, TAU)
        )
        return self.fragments.map(tasks.potential, local, v_tau, matrices, self.shared)

    def level_inputs(self, by_core: Field, matrices: Lazy, shapes: Lazy) -> Sequence[Field | Lazy]:
        return by_core, self.shared, shapes

    def spin_sum(
        self, state: FragmentPass, levels: SpinLevels, weighting: Weighting, name: str = DENSITY
    ) -> Field:
        arguments = (Own.REGION, *levels.weighted(weighting), self.shared, state.shapes, name)
        patches = Field(self._patches.layout, tasks.density, self.fragments, *arguments)
        return patches.added_into(state.layout, self._patches)

    def core_occupations(self, levels: SpinLevels, name: str) -> Field:
        spin = levels.weighted(self.smearing.occupation)
        return self.fragments.map(tasks.occupations, *spin, self.shared, name)

    def states_at_mu(self, state: FragmentPass, residual: float) -> Field:
        delta = self.states.delta(residual)
        up, *down = (self.spin_sum(state, levels, delta) for levels in state.spectrum.sets)
        return up.map(_single_sum, down)

    def core_forces(self, state: FragmentPass, levels: SpinLevels) -> list[Field]:
        spin = levels.weighted(self.smearing.occupation)
        arguments = (state.taken[levels.spin].by_core, *spin, self.shared, state.shapes)
        return [self.fragments.map(core_forces, *arguments)]


def _twisted(shared: SharedByBoxes, core: Region, twists: Twists) -> SharedByBoxes:
    """A copy of `shared`, with the k-points that `twists` gives to the box around `core`."""
    counts = list(map(len, shared.intervals))
    place = [[*axis].index(part.start) for axis, part in zip(shared.intervals, core, strict=True)]
    number, cut = int(np.ravel_multi_index(place, counts)), [count > 1 for count in counts]
    return replace(shared, kpoints=twists.applied(shared.kpoints, cut, number))


def _single_sum(block: Array, others: list[Array]) -> Array:
    return sum(others, block).astype(np.float32)
