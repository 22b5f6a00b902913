"""How a potential goes from the whole system into the boxes, and a density back from their cores.

Both are then averaged over the symmetry. A density needs that to make up for fewer k-points, and
a potential because any asymmetry would enter the energy of those k-points in the first order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stdask.arrays import Array, Region, Shape
from stdask.orbitals.atom_matrices import summed_by_atom, symmetric_matrices
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.parallel.spectral import resampled
from stdask.parallel.tiles import Windows
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.cuts.geometry import Fragment
from stdask.solvers.kohn_sham.plane_waves.box import WaveBox
from stdask.solvers.kohn_sham.plane_waves.hamiltonian import WavePotential
from stdask.solvers.kohn_sham.plane_waves.projectors import BySpecies, Nonlocal, ProjectorSet
from stdask.system.grid import Grid
from stdask.system.symmetry import Symmetry
from stdask.terms.parts import DENSITY, TAU, Potential, is_on_grid


@dataclass(frozen=True, eq=False)
class Folding:
    """The maps between the whole system and its boxes: in C order, `counts` along the axes."""

    fermions: Fermions
    boxes: Sequence[WaveBox]
    counts: Shape
    symmetry: Symmetry | None

    @cached_property
    def shells(self) -> dict[str, BySpecies]:
        """For each name of occupation matrices, the species' functions that define them."""
        return {
            name: [ProjectorSet.of_shell(shell, self.boxes[0].basis.cutoff) for shell in shells]
            for name, shells in self.fermions.projections.items()
        }

    def potentials(self, potential: Potential) -> list[Lazy]:
        """One spin's `WavePotential` in each box."""
        parts, readable, calls = potential.parts, self._windows(Fragment.readable), []
        fields = [parts[name].windows(readable).blocks for name in (DENSITY, TAU) if name in parts]
        matrices = [
            (self.shells[name], self._mean_of_matrices(part.gathered(), name))
            for name, part in parts.items()
            if not is_on_grid(name)
        ]
        for box, *windows in zip(self.boxes, *fields, strict=True):
            operators = [Lazy(Nonlocal.of_matrices, box.atoms, *part) for part in matrices]
            calls.append(Lazy(_folded, box.fragment, box.grid, self.symmetry, windows, operators))
        return calls

    def field(self, in_boxes: Sequence[Lazy], layout: Layout) -> Field:
        """One field from a function in each box, summed with the weights of the boxes' cores."""
        patches = [
            Lazy(_core_patch, box.fragment, box.grid, self.symmetry, values).beside(values)
            for box, values in zip(self.boxes, in_boxes, strict=True)
        ]
        places = self._windows(Fragment.patch)
        return Field.of_blocks(places.layout, patches).added_into(layout, places)

    def matrices(self, in_boxes: Sequence[Lazy], layout: Layout, name: str) -> Field:
        """All atoms' occupation matrices `name`, summed from each box's share for `core_atoms`."""
        pairs = zip((box.core_atoms for box in self.boxes), in_boxes, strict=True)
        shares = [[atoms.numbers, share] for atoms, share in pairs if atoms]
        matrices = Lazy(summed_by_atom, layout.shape, shares)
        return Field.of_blocks(layout, [self._mean_of_matrices(matrices, name)])

    def _mean_of_matrices(self, matrices: Lazy, name: str) -> Lazy:
        if not (self.symmetry and (ions := self.fermions.ions)):
            return matrices
        shells = self.fermions.projections[name]
        degrees = np.take([shell.angular_momentum if shell else -1 for shell in shells], ions.kinds)
        return Lazy(symmetric_matrices, matrices, degrees, self.symmetry)

    def _windows(self, region: Callable[[Fragment, Grid], Region]) -> Windows:
        regions = [region(box.fragment, box.grid) for box in self.boxes]
        return Windows.of_regions(regions, self.counts)


def _folded(
    fragment: Fragment,
    grid: Grid,
    symmetry: Symmetry | None,
    windows: list[Array],
    operators: list[Nonlocal],
) -> WavePotential:
    """A box's potential, from `windows`: V and any v_tau on the fragment's `readable` points."""
    fields = [fragment.folded(window, grid) for window in windows]
    local, *tau = map(symmetry.field, fields) if symmetry else fields
    return WavePotential(local, tau[0] if tau else None, operators)


def _core_patch(fragment: Fragment, grid: Grid, symmetry: Symmetry | None, values: Array) -> Array:
    on_points = resampled(values, fragment.shape)
    patch = on_points[fragment.patch_in_box(grid)] * fragment.core_weights(grid)
    return symmetry.field(patch) if symmetry else patch
