"""What the Kohn–Sham method is in any basis: its k-points, its symmetry and its ions."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from stdask.arrays import Array, Shape
from stdask.errors import InputError
from stdask.orbitals.band_limit import BandFilter, band_limited
from stdask.orbitals.kpoints import KPoint, Offsets, Twists, keeps_points, weighted_points
from stdask.orbitals.occupations import BROAD_WIDTH, Smearing
from stdask.pseudopotentials.species import Species
from stdask.solvers.interface import Fermions, Method, Mixing
from stdask.solvers.kohn_sham.cuts.axes import are_outgrown
from stdask.solvers.kohn_sham.cuts.geometry import Cut, narrowest_halo
from stdask.solvers.kohn_sham.default_mesh import has_finest_gapped_mesh
from stdask.solvers.kohn_sham.solver import UnstoredState
from stdask.solvers.levels import LevelMethod
from stdask.system.elements import MAGNETIC, OPEN_D_SHELLS
from stdask.system.symmetry import Symmetry

MOST_KPOINTS = 200_000
_MOST_SYMMETRIC_ATOMS = 600
# The twists that bring the density of states of boxes within 5%, by the number of cut axes, as
# workflows/validation/electrons.py measures.
_TWISTS = {1: 8, 2: 16, 3: 32}
# Moments that differ by less, in Bohr magnetons, are alike: it is the noise of an earlier run.
_SAME_MOMENT = 5e-4
# The orbitals of an open shell split by an eV or so within this number of plain steps.
_SPLITTING_STEPS = 4
# Pulay's method is the faster where it works, and has usually come near after so many steps.
_STEPS_BEFORE_DESCENT = 14
# In ordinary matter the largest |δn|/n is up to this multiple of the mean, so it costs no pass.
_PEAK_SLACK = 8.0
# At the default tolerance this slack leaves 0.002 eV/Å in a force, a tenth of what the cuts add.
_PEAK_SLACK_IN_FRAGMENTS = 40.0


@dataclass(frozen=True, eq=False, kw_only=True)
class KohnSham(LevelMethod):
    """The method in any basis. Its choices suit the `first` positions, and stay as atoms move."""

    first: Fermions
    cutoff: float
    smearing: Smearing
    mesh: Shape
    offsets: Offsets = ()
    cuts: tuple[Cut, ...] = ()
    """How each axis is cut into boxes. Atomic orbitals in a whole cell or in clusters have none."""
    twists: Twists | None = None
    """A twist for each box, in place of the one that all boxes share."""

    @property
    def counts(self) -> Shape:
        return tuple(cut.count for cut in self.cuts) or (1,) * len(self.mesh)

    @property
    def halo(self) -> float:
        """The narrowest halo in bohr, which is infinite for a whole cell."""
        return narrowest_halo(self.cuts, self.first.grid) if self.cuts else math.inf

    @property
    def peak_slack(self) -> float:
        return _PEAK_SLACK_IN_FRAGMENTS if self.is_cut else _PEAK_SLACK

    @property
    def serves_a_semimetal(self) -> bool:
        return has_finest_gapped_mesh(self.first)

    @property
    def breaks_symmetry(self) -> bool:
        """Whether this is an atom or a radical, which gains by filling one degenerate orbital.

        Filling all of them evenly is a saddle point, which only a broad smearing makes stable.
        """
        return self.first.spin and self.first.is_isolated and self.smearing.width < BROAD_WIDTH

    @property
    def mixing(self) -> Mixing:
        if not (self.breaks_symmetry and (ions := self.first.ions)):
            return Mixing()
        # In a lone transition metal, Pulay's method would end on one of many saddle points.
        is_lone_metal = len(ions) == 1 and ions.among(OPEN_D_SHELLS | MAGNETIC).all()
        patience = None if self.is_cut else 1 if is_lone_metal else _STEPS_BEFORE_DESCENT
        return Mixing(first_share=0.5, plain_steps=_SPLITTING_STEPS, descends_after=patience)

    @property
    def species(self) -> tuple[Species, ...]:
        return self.first.ions.species if self.first.ions else ()

    @property
    def filters(self) -> tuple[BandFilter, BandFilter]:
        """The filters of the ions' local potentials, and of their core charges."""
        return (BandFilter(self.first.grid.spacing.max()),) * 2

    def sampled(self, fermions: Fermions) -> Fermions:
        if not fermions.ions:
            return fermions
        grid, ions = fermions.grid, replace(fermions.ions, species=self._band_limited)
        if symmetry := self._symmetry(fermions):
            grid = replace(grid, cell=symmetry.cell)
            ions = replace(ions, positions=grid.origin + symmetry.fractions @ grid.cell)
        return replace(fermions, grid=grid, ions=ions, symmetry=symmetry)

    def has_outgrown_cuts(self, fermions: Fermions) -> bool:
        return are_outgrown(self.cuts, self.first, fermions)

    def continuing(self, earlier: Method) -> Method:
        assert isinstance(earlier, KohnSham)
        is_alike = (earlier.mesh, earlier.counts) == (self.mesh, self.counts)
        return replace(self, offsets=earlier.offsets) if is_alike else self

    def for_dos(self, mesh: Shape | None) -> Sequence[LevelMethod]:
        method = replace(self, mesh=self._checked(mesh), offsets=()) if mesh else self
        if not self.is_cut:
            return [method]
        boxes = math.prod(self.counts)
        count = boxes * math.ceil(_TWISTS[sum(n > 1 for n in self.counts)] / boxes)
        return [replace(method, twists=Twists(first, count)) for first in range(0, count, boxes)]

    def load_state(self, stored: Mapping[str, Any], same_grid: bool) -> UnstoredState:
        return UnstoredState()

    def kpoints(self, symmetry: Symmetry | None) -> dict[KPoint, float]:
        cut, rotations = [n > 1 for n in self.counts], symmetry.rotations if symmetry else None
        return weighted_points(self.mesh, cut, self.offsets, rotations)

    @cached_property
    def distinct_kpoints(self) -> dict[KPoint, float]:
        has_several = max(self.mesh) > 1 or bool(self.offsets)
        return self.kpoints(self._symmetry(self.first) if has_several else None)

    def useful_symmetry(self, fermions: Fermions) -> Symmetry | None:
        """The symmetry if it saves k-points, and else None: averaging over it would waste time."""
        saves = len(self.kpoints(fermions.symmetry)) < len(self.kpoints(None))
        return fermions.symmetry if saves else None

    @cached_property
    def _band_limited(self) -> tuple[Species, ...]:
        return tuple(band_limited(species, *self.filters) for species in self.species)

    def _checked(self, mesh: Shape) -> Shape:
        for axis, count in enumerate(mesh):
            if count > 1 and (self.counts[axis] > 1 or not self.first.grid.pbc[axis]):
                raise InputError(f"kpoints: {'abc'[axis]} is cut or open, and so can have only 1")
        if math.prod(mesh) > MOST_KPOINTS:
            raise InputError(f"kpoints: {list(mesh)} is over the limit of {MOST_KPOINTS:,}")
        return mesh

    def _symmetry(self, fermions: Fermions) -> Symmetry | None:
        if self.is_cut:
            return None
        return space_group(fermions, partial(keeps_points, self.mesh, self.offsets))


def space_group(fermions: Fermions, allows: Callable[[Array], Array]) -> Symmetry | None:
    """A small crystal's symmetry, within the rotations that `allows` accepts."""
    ions, grid = fermions.ions, fermions.grid
    if not (ions and any(grid.pbc) and len(ions) <= _MOST_SYMMETRIC_ATOMS):
        return None
    labels = ions.kinds
    if fermions.moments is not None:  # Atoms that start from different moments are not alike.
        levels = np.sort(fermions.moments)
        steps = levels[1:][np.diff(levels) > _SAME_MOMENT]
        labels = labels + len(ions.species) * np.digitize(fermions.moments, steps)
    inverse = np.linalg.inv(grid.cell)
    fractions = (ions.positions - grid.origin) @ inverse
    field = np.zeros(3) if fermions.electric_field is None else fermions.electric_field @ inverse

    def keeps_all(rotations: Array) -> Array:
        misses = np.abs(rotations @ field - field).max(axis=1)
        return allows(rotations) & (misses <= 1e-6 * np.abs(field).max())

    return Symmetry.of(grid.cell, fractions, labels, keeps_all, grid.pbc)
