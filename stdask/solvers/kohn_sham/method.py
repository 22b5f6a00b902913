"""The Kohn–Sham method, with its cutoff, k-points and fragments resolved."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import astuple, dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from stdask.arrays import Array, Shape
from stdask.input.settings import MethodSettings
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.layout import Layout
from stdask.pseudopotentials.species import Species
from stdask.solvers.interface import Fermions, Method, PassCost
from stdask.solvers.kohn_sham.band_limit import band_limited
from stdask.solvers.kohn_sham.box import Basis, Box, boxes_of
from stdask.solvers.kohn_sham.cost import TaskSize, particle_count
from stdask.solvers.kohn_sham.diagonalisation import Diagonaliser
from stdask.solvers.kohn_sham.fragments import Cut, Interval
from stdask.solvers.kohn_sham.kpoints import Offsets, keeps_points, weighted_points
from stdask.solvers.kohn_sham.occupations import Smearing
from stdask.solvers.kohn_sham.partition import least_halo
from stdask.solvers.kohn_sham.plane_waves import KPoint, is_real
from stdask.solvers.kohn_sham.pseudo_atom import default_cutoff
from stdask.solvers.kohn_sham.solver import KohnShamSolver
from stdask.solvers.kohn_sham.state import Channel, OrbitalState
from stdask.system.grid import Grid
from stdask.system.lattice import reduction
from stdask.system.symmetry import Symmetry
from stdask.words import by, counted

# Ions that are deeper than this, in hartree, make st5 slow and its density a poor start.
_SHALLOW = 2.5
# Typical, for a plan.
_PASSES, _PASSES_WITH_PROJECTORS = 6, 9
_MOST_SYMMETRIC_ATOMS = 600
# In Bohr magnetons: the noise of moments that an earlier run has left.
_SAME_MOMENT = 5e-4
# States per hartree and electron at μ: a tenth of those of aluminium.
_METALLIC_DOS = 0.35
# Hartree per bohr, or 0.04 eV/Å: typical of a component at the default halo.
_FORCE_ERROR = 8e-4
# Over the Fermi wave number²: an edge that would magnify the rounding of single precision.
_SHARP_SMEARING = 2e-3
# The first guess at the majority's share of the electrons, over one half.
_SPIN_EXCESS = 1.2


@dataclass(frozen=True, eq=False)
class KohnSham(Method):
    """Its choices are made for the `first` position of the atoms, and stay as they move."""

    first: Fermions
    cutoff: float
    smearing: Smearing
    mesh: Shape
    """Of k-points; 1 along a cut axis."""
    cuts: tuple[Cut, ...]
    offsets: Offsets = ()
    metal_mesh: Shape | None = None
    """What the default would have been for a metal, unless a mesh is given."""
    column = ("bands", "bands")
    has_forces = True

    @cached_property
    def basis(self) -> Basis:
        return Basis.of(self.cutoff, self._species)

    @property
    def counts(self) -> Shape:
        return tuple(cut.count for cut in self.cuts)

    @property
    def halo(self) -> float:
        """The narrowest; infinite if no axis is cut."""
        grid = self.first.grid
        axes = zip(self.cuts, grid.shape, grid.plane_spacing.tolist(), strict=True)
        widths = ((c.length - math.ceil(n / c.count)) / 2 * h for c, n, h in axes if c.count > 1)
        return min(widths, default=math.inf)

    @property
    def force_error(self) -> float:
        if math.isinf(self.halo):
            return 0.0
        return _FORCE_ERROR * max(1.0, least_halo(self.first) / self.halo) ** 2

    def solver(
        self, fermions: Fermions, runner: Runner, advance: Advance | None = None
    ) -> KohnShamSolver:
        symmetry = fermions.symmetry
        # The mean of the density takes time, and is needed only to make up for fewer k-points.
        if len(self._kpoints(symmetry)) == len(self._kpoints(None)):
            symmetry = None
        diagonaliser = self.diagonaliser(fermions, self.boxes(fermions), symmetry, runner, advance)
        return KohnShamSolver(fermions, diagonaliser, self.counts, symmetry)

    def intervals(self, grid: Grid) -> list[list[Interval]]:
        return [
            cut.intervals(n, grid.periodic) for cut, n in zip(self.cuts, grid.shape, strict=True)
        ]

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
        cases = product(range(len(boxes)), self._kpoints(symmetry).items(), range(spins))
        channels = [Channel(box, spin, k, weight * 2 / spins) for box, (k, weight), spin in cases]
        per_point = particle_count(fermions) / fermions.grid.size
        electrons = [
            (box.valence if fermions.ions else per_point * math.prod(box.fragment.shape))
            * (_SPIN_EXCESS if fermions.spin else 1)
            for box in boxes
        ]
        sharp = self.smearing.width < _SHARP_SMEARING * fermions.wave_number**2
        return Diagonaliser(boxes, electrons, channels, self.smearing, sharp, runner, advance)

    def task_size(self, fermions: Fermions, real: bool) -> TaskSize:
        share = math.prod(cut.length for cut in self.cuts) / fermions.grid.size
        return TaskSize.of(fermions, self.cutoff, share, real)

    def sampled(self, fermions: Fermions) -> Fermions:
        if not fermions.ions:
            return fermions
        grid, ions = fermions.grid, replace(fermions.ions, species=self._band_limited)
        if symmetry := self._symmetry(fermions):
            grid = replace(grid, cell=symmetry.cell)
            ions = replace(ions, positions=grid.origin + symmetry.fractions @ grid.cell)
        return replace(fermions, grid=grid, ions=ions, symmetry=symmetry)

    def continuing(self, earlier: Method) -> Method:
        assert isinstance(earlier, KohnSham)
        is_alike = (earlier.mesh, earlier.counts) == (self.mesh, self.counts)
        return replace(self, offsets=earlier.offsets) if is_alike else self

    def precursor(self) -> MethodSettings | None:
        species = self._species
        if not species or any(one.projectors or one.potential.min() < -_SHALLOW for one in species):
            return None
        return MethodSettings(name="st5", smearing=max(self.smearing.width, 0.01), accuracy=2e-3)

    def load_state(self, stored: Mapping[str, Any], same_grid: bool) -> OrbitalState:
        return OrbitalState({})

    def depths(self, grid: Grid) -> list[int]:
        """Fragments read their own windows, whatever the chunks."""
        return [0] * grid.dimension

    def cost(self, fermions: Fermions, layout: Layout, cores: int, threads: int) -> PassCost:
        kpoints, fragments = self._distinct_kpoints, math.prod(self.counts)
        points = math.prod(cut.length for cut in self.cuts)
        size = self.task_size(fermions, all(map(is_real, kpoints)))
        tasks = fragments * len(kpoints) * (2 if fermions.spin else 1)
        return PassCost(
            tasks=tasks,
            team=max(1, min(threads, cores // tasks)),
            window_points=points,
            halo_overhead=fragments * points / fermions.grid.size - 1,
            iterations=_PASSES_WITH_PROJECTORS if size.has_projectors else _PASSES,
            task_seconds=size.seconds,
            task_bytes=size.working_bytes,
            kept_bytes=size.kept_bytes(tasks),
        )

    def resolved(self) -> dict[str, Any]:
        grid = self.first.grid
        edges = (grid.spacing * grid.shape / self.counts).tolist()
        return {
            "cutoff": self.cutoff,
            "kpoints": list(self.mesh),
            "fragment": [e if n > 1 else "inf" for e, n in zip(edges, self.counts, strict=True)],
            "halo": "inf" if math.isinf(self.halo) else self.halo,
        }

    def physics(self, settings: MethodSettings) -> dict[str, object]:
        return {
            "cutoff": f"{self.cutoff:.6g}",
            "kpoints": list(self.mesh),
            "kpoint_offsets": self.offsets if self.offsets and settings.defaults != 1 else None,
            "fragment": f"{by(self.counts)} boxes of {by(cut.length for cut in self.cuts)} points",
        }

    def summary(self, settings: MethodSettings) -> list[tuple[str, str]]:
        grid, kpoints = self.first.grid, len(self._distinct_kpoints)
        fragments = "none: the cell stays whole"
        if math.prod(self.counts) > 1:
            cores = by(f"{edge:.1f}" for edge in grid.spacing * grid.shape / self.counts)
            boxes = by(
                f"{cut.length * h:.1f}" for cut, h in zip(self.cuts, grid.spacing, strict=True)
            )
            fragments = f"{by(self.counts)}, with cores of {cores} in boxes of {boxes} bohr"
        usual = max(map(default_cutoff, self._species), default=0.0)
        offsets = f" at {len(self.offsets) + 1} offsets" if self.offsets else ""
        return [
            ("cutoff", f"{self.cutoff:.4g} Ha"),
            *(
                [("", f"less than the default of {usual:g} Ha")]
                if self.cutoff < usual - 0.5
                else []
            ),
            ("k-points", f"{by(self.mesh)}{offsets}, {counted(kpoints, 'distinct one')}"),
            ("fragments", fragments),
            *([("", skew)] if (skew := _skew(grid)) else []),
        ]

    def attributes(self, settings: MethodSettings) -> dict[str, Any]:
        return {
            "fragments": list(self.counts),
            "cuts": [list(astuple(cut)) for cut in self.cuts],
            "kpoint_offsets": [list(offset) for offset in self.offsets],
        }

    def doubts(self, diagnostics: Mapping[str, float]) -> list[str]:
        is_metal = diagnostics["fermi_dos"] > _METALLIC_DOS * particle_count(self.first)
        if not (is_metal and self.metal_mesh and math.prod(self.metal_mesh) > math.prod(self.mesh)):
            return []
        return [
            "this is a metal, but the default k-points were chosen for a system with a gap; "
            f"set method.kpoints = {list(self.metal_mesh)}"
        ]

    @property
    def _species(self) -> tuple[Species, ...]:
        return self.first.ions.species if self.first.ions else ()

    @cached_property
    def _band_limited(self) -> tuple[Species, ...]:
        return tuple(band_limited(one, self.first.grid.spacing.max()) for one in self._species)

    @cached_property
    def _distinct_kpoints(self) -> dict[KPoint, float]:
        return self._kpoints(self._symmetry(self.first) if max(self.mesh) > 1 else None)

    def _kpoints(self, symmetry: Symmetry | None) -> dict[KPoint, float]:
        cut = [count > 1 for count in self.counts]
        return weighted_points(
            self.mesh, cut, self.offsets, symmetry.rotations if symmetry else None
        )

    def _symmetry(self, fermions: Fermions) -> Symmetry | None:
        if max(self.counts) > 1:
            return None
        return space_group(fermions, partial(keeps_points, self.mesh, self.offsets))


def _skew(grid: Grid) -> str:
    if grid.dimension != 3 or grid.orthogonal:
        return ""
    cells = (grid.cell, reduction(grid.cell) @ grid.cell)
    given, least = (np.linalg.norm(cell, axis=1).prod() for cell in cells)
    if given < 2 * least:
        return ""
    return f"the cell is skewed: a reduced one would need {given / least:.1f} times fewer points"


def space_group(fermions: Fermions, allows: Callable[[Array], Array]) -> Symmetry | None:
    """Of a small crystal. Atoms that start from different moments are not alike."""
    ions, grid = fermions.ions, fermions.grid
    if not (ions and grid.periodic and len(ions) <= _MOST_SYMMETRIC_ATOMS):
        return None
    labels = ions.kinds
    if fermions.moments is not None:
        levels = np.sort(fermions.moments)
        steps = levels[1:][np.diff(levels) > _SAME_MOMENT]
        labels = labels + len(ions.species) * np.digitize(fermions.moments, steps)
    fractions = (ions.positions - grid.origin) @ np.linalg.inv(grid.cell)
    return Symmetry.of(grid.cell, fractions, labels, allows)
