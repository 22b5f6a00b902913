"""From a potential to the Kohn–Sham density: n = Σ f(ε_i − μ) |ψ_i|² in each core."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array, Region, Shape
from stdask.orbitals.dos import LevelAxis, LevelWindow
from stdask.orbitals.fermi_edge import FermiEdge
from stdask.orbitals.kpoints import KPoint
from stdask.orbitals.mesh_levels import MeshLevels
from stdask.orbitals.spheres import Spheres
from stdask.parallel.field import Field, scaled_to
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, total
from stdask.parallel.tiles import Windows
from stdask.solvers.interface import Fermions, Solution
from stdask.solvers.kohn_sham.cuts.geometry import Fragment
from stdask.solvers.kohn_sham.filling import fermi_levels, particle_count, wide_edge
from stdask.solvers.kohn_sham.plane_waves.analysis import SphereSets, in_spheres, orbital_values
from stdask.solvers.kohn_sham.plane_waves.bands import band_energy, core_patch
from stdask.solvers.kohn_sham.plane_waves.box import ROUGH_MESH
from stdask.solvers.kohn_sham.plane_waves.diagonalisation import SLACK, Diagonaliser
from stdask.solvers.kohn_sham.plane_waves.empty_bands import EmptyBands, filled_bands
from stdask.solvers.kohn_sham.plane_waves.forces import derivatives, face_correction
from stdask.solvers.kohn_sham.plane_waves.state import OrbitalState, Weighting
from stdask.solvers.levels import BandSolver, ElectronicStructure, LevelWeight, energy_scale
from stdask.system.grid import Grid
from stdask.system.symmetry import Symmetry
from stdask.terms.parts import Density, Potential

# The orbitals' error: a share of the loop's last residual, up to a bound, or of its tolerance.
_RESIDUAL_SHARE, _ROUGHEST, _TOLERANCE_SHARE = 0.025, 7.5e-3, 0.15


@dataclass(frozen=True, eq=False)
class PlaneWaveSolver(BandSolver):
    """Eigenpairs in every box, one chemical potential for all, and the cores' densities."""

    fermions: Fermions
    diagonaliser: Diagonaliser
    counts: Shape
    """Of its boxes, along each axis."""
    symmetry: Symmetry | None = None
    """That which stands in for k-points."""

    def solve(
        self, potential: Potential, state: OrbitalState | None, tolerance: float, residual: float
    ) -> Solution:
        diagonaliser, smearing = self.diagonaliser, self.diagonaliser.smearing
        target = max(min(_RESIDUAL_SHARE * residual, _ROUGHEST), _TOLERANCE_SHARE * tolerance)
        state = diagonaliser.solve(self._folded(potential), state, target, self.fermions.filling)

        counts = state.sums(smearing.occupation).sum(axis=0)
        particles, layout, spins = float(counts.sum()), potential.layout, range(potential.spins)
        by_spin = (self._field(state, layout, [spin], smearing.occupation, None) for spin in spins)
        # Single precision, and the rough mesh of the cores' weights, miss the charge a little.
        wanted = counts / self.fermions.grid.point_volume
        scaled = (scaled_to((one,), count)[0] for one, count in zip(by_spin, wanted, strict=True))
        density = Density.of_spins(tuple(scaled))
        edge = wide_edge(smearing, self.fermions)
        ldos = self._field(state, layout, spins, edge.delta, ROUGH_MESH)
        diagonaliser.runner.run(keep=[*density.fields, ldos])

        error = max(map(diagonaliser.error, state.channels.values()))
        mu, own_mus = fermi_levels(self.fermions.filling, smearing, self._levels(state), state.mus)
        return Solution(
            density,
            ldos,
            mu=mu,
            particles=particles,
            energy=float(state.sums(smearing.grand_potential).sum() + counts @ state.mus),
            state=state,
            settled=error <= SLACK * tolerance,
            diagnostics={
                "bands": max(len(one.excess) for one in state.channels.values()),
                "orbital_error": error,
                "entropy_term": float(state.sums(smearing.entropy_term).sum()),
                "fermi_dos": float(state.sums(smearing.delta).sum()),
                **own_mus,
            },
        )

    def rounding_correction(self, potential: Potential, state: OrbitalState) -> float:
        if max(self.counts) > 1:  # The cores' weights are no more exact than the levels.
            return 0.0
        folded = self._folded(potential)
        occupation, threads = self.diagonaliser.smearing.occupation, self.diagonaliser.threads()
        exact = [
            state.task(band_energy, one, occupation, folded[one.spin][one.box], threads)
            for one in state.channels
        ]
        rounded = sum(
            key.multiplicity * occupation(one.excess) @ one.bands.energies
            for key, one in state.channels.items()
        )
        return float(self.diagonaliser.runner.run(total(exact))[0] - rounded)

    def forces(self, state: OrbitalState) -> tuple[Sequence[Lazy], Lazy]:
        pieces, virials = [], []
        occupation, threads = self.diagonaliser.smearing.occupation, self.diagonaliser.threads()
        for box, channels in zip(self.diagonaliser.boxes, state.by_box, strict=True):
            parts = [state.task(derivatives, one, occupation, threads) for one in channels]
            virials += [part[1] for part in parts]
            if atoms := box.core_atoms:
                forces = total([part[0] for part in parts])
                pieces.append(Lazy(_symmetric_forces, atoms.numbers, forces, self.symmetry))
            if box.atoms and box.fragment.is_cut and self.fermions.ions:
                density = state.density(channels, occupation, None, threads)
                pieces.append(Lazy(face_correction, box, density, self.fermions.ions.species))
        return pieces, Lazy(_stress, total(virials), self.fermions.grid.volume, self.symmetry)

    def fermi_edge(self, state: OrbitalState) -> FermiEdge:
        mesh = None if max(self.counts) > 1 else self._mesh_levels(state, math.inf)
        return FermiEdge.of(self._levels(state), particle_count(self.fermions), mesh)

    def electronic_structure(
        self, potential: Potential, state: OrbitalState, window: LevelWindow, thrifty: bool
    ) -> ElectronicStructure:
        diagonaliser, ceiling = self.diagonaliser, window.ceiling(state.mus)
        empty = self._empty(window.residual if thrifty else 0.0)
        once = [1.0] * len(diagonaliser.boxes)
        state = empty.reaching(diagonaliser, self._folded(potential), state, ceiling, thrifty)
        state = state.filled(self.fermions.filling, diagonaliser.smearing, once)
        channels = list(state.channels.values())
        lowest = min(one.bands.energies[0] for one in channels)
        axis = window.axis(lowest, min(ceiling, *(empty.top(one.bands) for one in channels)))
        dos = axis.density_of_states(
            self._levels(state), potential.spins, self._in_spheres(state, axis)
        )
        if max(self.counts) > 1:
            return ElectronicStructure(dos, None)
        filled = filled_bands(diagonaliser, channels)
        wanted = max(empty.below(channels, ceiling), filled + 1)
        count = max(min(wanted, *(empty.known(one.bands) for one in channels)), filled)
        return ElectronicStructure(dos, self._mesh_levels(state, count))

    def weighted_densities(
        self,
        potential: Potential,
        state: OrbitalState,
        weights: Sequence[LevelWeight],
        ceiling: float,
    ) -> list[Field]:
        folded, layout, spins = self._folded(potential), potential.layout, range(potential.spins)
        state = self._empty().reaching(self.diagonaliser, folded, state, ceiling, False).at([0, 0])
        return [self._field(state, layout, spins, weight, None) for weight in weights]

    @property
    def most_bands(self) -> int:
        """Other k-points may have fewer waves than Γ, and the highest bands mean nothing."""
        return len(self.diagonaliser.boxes[0].waves((0.0,) * len(self.counts))) // 2

    def eigenproblems(
        self, potential: Potential, kpoints: Sequence[KPoint], count: int
    ) -> list[Lazy]:
        [box], threads = self.diagonaliser.boxes, self.diagonaliser.threads
        lowest = self._empty().lowest
        return [
            Lazy(lowest, box, folded, k, count, threads(len(kpoints) * potential.spins))
            for [folded] in self._folded(potential)
            for k in kpoints
        ]

    def orbital(self, orbitals: Lazy, kpoint: KPoint, band: int, layout: Layout) -> Field:
        values = Lazy(orbital_values, *self.diagonaliser.boxes, orbitals, kpoint, band)
        return Field.of_blocks(Layout.whole(layout.shape), [values.beside(orbitals)])

    def _levels(self, state: OrbitalState) -> list[tuple[int, Array, Array]]:
        return state.levels([1.0] * len(self.diagonaliser.boxes))

    def _mesh_levels(self, state: OrbitalState, most: float) -> MeshLevels:
        """With as many bands as every channel has, up to `most`."""
        energies = {
            (key.spin, key.kpoint): own.bands.energies for key, own in state.channels.items()
        }
        weights = {key.kpoint: key.multiplicity * len(state.mus) / 2 for key in state.channels}
        count = int(min(most, *map(len, energies.values())))
        return MeshLevels.of(energies, weights, count, state.mus, self.diagonaliser.smearing)

    def _empty(self, residual: float = 0.0) -> EmptyBands:
        return EmptyBands.of(max(self.counts) > 1, energy_scale(self.fermions), residual)

    def _in_spheres(self, state: OrbitalState, axis: LevelAxis) -> Sequence[Array]:
        """The bins by spin, if there are atoms."""
        if not (ions := self.fermions.ions):
            return []
        cutoff, threads = self.diagonaliser.boxes[0].basis.cutoff, self.diagonaliser.threads()
        common = (Lazy.holding(SphereSets.of(Spheres.of(ions.species), cutoff)), axis, threads)
        by_spin: list[list[Lazy]] = [[] for _ in state.mus]
        for key, one in state.channels.items():
            task = state.task(in_spheres, key, np.ones_like, one.bands.energies, *common)
            by_spin[key.spin].append(task)
        return self.diagonaliser.runner.run(*map(total, by_spin))

    def _field(
        self,
        state: OrbitalState,
        layout: Layout,
        spins: Sequence[int],
        weighting: Weighting,
        oversampling: float | None,
    ) -> Field:
        """Σ weighting(ε − μ) |ψ|² over some spins, with each box weighted by its core."""
        patches, boxes, threads = [], self.diagonaliser.boxes, self.diagonaliser.threads()
        for box, channels in zip(boxes, state.by_box, strict=True):
            chosen = (one for one in channels if one.spin in spins)
            in_box = state.density(chosen, weighting, oversampling, threads)
            patches.append(self._mean(Lazy(core_patch, box, in_box).beside(in_box)))
        places = self._windows(Fragment.patch)
        return Field.of_blocks(places.layout, patches).added_into(layout, places)

    def _folded(self, potential: Potential) -> list[list[Lazy]]:
        """By spin and box."""
        return list(map(self._in_boxes, potential.by_spin()))

    def _in_boxes(self, field: Field) -> list[Lazy]:
        windows = field.windows(self._windows(Fragment.readable))
        pairs = zip(self.diagonaliser.boxes, windows.blocks, strict=True)
        # A lopsided potential would enter the energy of fewer k-points in the first order.
        return [self._mean(Lazy(box.fragment.folded, window, box.grid)) for box, window in pairs]

    def _mean(self, values: Lazy) -> Lazy:
        return Lazy(self.symmetry.field, values) if self.symmetry else values

    def _windows(self, region: Callable[[Fragment, Grid], Region]) -> Windows:
        regions = [region(box.fragment, box.grid) for box in self.diagonaliser.boxes]
        return Windows.of_regions(regions, self.counts)


def _symmetric_forces(
    atoms: Array, forces: Array, symmetry: Symmetry | None
) -> tuple[Array, Array]:
    if symmetry is None:
        return atoms, forces
    on_all = np.zeros_like(symmetry.fractions)
    on_all[atoms] = forces
    return np.arange(len(on_all)), symmetry.forces(on_all)


def _stress(virial: Array, volume: float, symmetry: Symmetry | None) -> Array:
    return (symmetry.stress(virial) if symmetry else virial) / volume
