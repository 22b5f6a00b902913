"""From a potential to the Kohn–Sham density: n = Σ f(ε_i − μ) |ψ_i|² in each core."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from stdask.arrays import Array
from stdask.parallel.field import Components, Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, total
from stdask.parallel.patches import sum_of_patches
from stdask.solvers.interface import Fermions, Solution, Solver
from stdask.solvers.kohn_sham.bands import band_sum, core_patch
from stdask.solvers.kohn_sham.box import ROUGH_MESH, Box
from stdask.solvers.kohn_sham.diagonalisation import SLACK, Channels, Diagonaliser
from stdask.solvers.kohn_sham.forces import derivatives
from stdask.solvers.kohn_sham.occupations import Smearing
from stdask.solvers.kohn_sham.plane_waves import KPoint
from stdask.solvers.kohn_sham.state import Channel, OrbitalState
from stdask.solvers.kohn_sham.symmetry import Symmetry
from stdask.system.filling import GivenMu

# The orbitals' error: this share of the loop's last residual, within these bounds.
_RESIDUAL_SHARE, _ROUGHEST, _TOLERANCE_SHARE = 0.02, 4e-3, 0.15
# The preconditioner sees a Fermi edge at least this wide, in hartree over the Fermi wave number².
_LDOS_WIDTH = 0.03


@dataclass(frozen=True, eq=False)
class KohnShamSolver(Solver):
    """Eigenpairs in every box, one chemical potential for all, and the cores' densities."""

    fermions: Fermions
    diagonaliser: Diagonaliser
    kpoints: dict[KPoint, float]
    symmetry: Symmetry | None = None

    def solve(
        self, potential: Components, state: OrbitalState | None, tolerance: float, residual: float
    ) -> Solution:
        target = max(min(_RESIDUAL_SHARE * residual, _ROUGHEST), _TOLERANCE_SHARE * tolerance)
        folded = box_potentials(potential, self.diagonaliser.boxes)
        found = self.diagonaliser.solve(folded, state.channels if state else {}, target, self._fill)

        smearing, layout = self.diagonaliser.smearing, potential[0].layout
        width = max(smearing.width, _LDOS_WIDTH * self.fermions.wave_number**2)
        spins = [
            self._field(found, layout, [spin], smearing.occupation, None)
            for spin in range(len(potential))
        ]
        density: Components = tuple(spins)
        if self.fermions.spin:
            density = (spins[0].map(np.add, spins[1]), spins[0].map(np.subtract, spins[1]))
        ldos = self._field(found, layout, range(len(spins)), Smearing(width).delta, ROUGH_MESH)

        counts = self._sums(found, smearing.occupation)
        mus = [
            next(one.mu for key, one in found.items() if key.spin == s) for s in range(len(spins))
        ]
        particles, entropy_term = (
            float(counts.sum()),
            self._sums(found, partial(_entropy_term, smearing)),
        )
        if self.diagonaliser.boxes[0].fragment.is_cut:
            # The cores' weights were measured on a rougher mesh than the density.
            charge = density[0].map(np.sum).total()
            wanted = particles / self.fermions.grid.point_volume
            density = tuple(one.map(_rescaled, wanted, charge) for one in density)
        self.diagonaliser.runner.run(keep=[*density, ldos])
        error = max(map(self.diagonaliser.error, found.values()))
        return Solution(
            density,
            ldos,
            float(counts @ mus / particles) if particles > 0 else float(np.mean(mus)),
            particles,
            float(self._sums(found, smearing.grand_potential).sum() + counts @ mus),
            OrbitalState(found),
            error <= SLACK * max(tolerance, _TOLERANCE_SHARE * target),
            {
                "bands": max(len(one.bands.energies) for one in found.values()),
                "orbital_error": error,
                "entropy_term": float(entropy_term.sum()),
                "fermi_dos": float(self._sums(found, smearing.delta).sum()),
            },
        )

    def forces(self, state: OrbitalState) -> tuple[Sequence[Lazy], Lazy]:
        pieces, virials = [], []
        threads = self.diagonaliser.threads(len(state.channels))
        for box, channels in zip(self.diagonaliser.boxes, self._by_box, strict=True):
            occupation = self.diagonaliser.smearing.occupation
            parts = [
                self._task(state.channels, occupation, one, derivatives, threads)
                for one in channels
            ]
            virials += [part[1] for part in parts]
            if atoms := box.core_atoms:
                forces = total([part[0] for part in parts])
                pieces.append(Lazy(_symmetric_forces, atoms.numbers, forces, self.symmetry))
        return pieces, Lazy(_stress, total(virials), self.fermions.grid.volume, self.symmetry)

    @cached_property
    def _by_box(self) -> list[list[Channel]]:
        groups: list[list[Channel]] = [[] for _ in self.diagonaliser.boxes]
        for channel in self.diagonaliser.channels:
            groups[channel.box].append(channel)
        return groups

    def _multiplicity(self, channel: Channel) -> float:
        return self.kpoints[channel.kpoint] * (1 if self.fermions.spin else 2)

    def _fill(self, found: Channels) -> list[float]:
        """μ for each spin, from N = Σ w_i f(ε_i − μ)."""
        filling, spins = self.fermions.filling, 2 if self.fermions.spin else 1
        if isinstance(filling, GivenMu):
            return [filling.mu] * spins

        def mu(chosen: Sequence[int], particles: float) -> float:
            keys = [key for key in self.diagonaliser.channels if key.spin in chosen]
            energies = np.concatenate([found[key].bands.energies for key in keys])
            weights = np.concatenate(
                [self._multiplicity(key) * found[key].bands.core_weights for key in keys]
            )
            return self.diagonaliser.smearing.chemical_potential(energies, weights, particles)

        if filling.magnetization is None:
            return [mu(range(spins), filling.particles)] * spins
        counts = ((filling.particles + sign * filling.magnetization) / 2 for sign in (1, -1))
        return [mu([spin], count) for spin, count in enumerate(counts)]

    def _sums(self, found: Channels, function: Callable[[Array], Array]) -> Array:
        """Σ w_i function(ε_i − μ), for each spin."""
        sums = np.zeros(2 if self.fermions.spin else 1)
        for key, one in found.items():
            values = function(one.bands.energies - one.mu)
            sums[key.spin] += self._multiplicity(key) * (one.bands.core_weights @ values)
        return sums

    def _task(
        self,
        found: Channels,
        weighting: Callable[[Array], Array],
        channel: Channel,
        function: Callable[..., object],
        *more: object,
    ) -> Lazy:
        """A call on a channel's orbitals, where they lie, with a weight for each band."""
        one, box = found[channel], self.diagonaliser.boxes[channel.box]
        weights = self._multiplicity(channel) * weighting(one.bands.energies - one.mu)
        task = Lazy(function, box, one.rows, channel.kpoint, weights, *more)
        task.home = one.rows.home
        return task

    def _field(
        self,
        found: Channels,
        layout: Layout,
        spins: Sequence[int],
        weighting: Callable[[Array], Array],
        oversampling: float | None,
    ) -> Field:
        """Σ weighting(ε − μ) |ψ|² over some spins, with each box weighted by its core."""
        patches, boxes = [], self.diagonaliser.boxes
        threads = self.diagonaliser.threads(len(found))
        for box, channels in zip(boxes, self._by_box, strict=True):
            chosen = (one for one in channels if one.spin in spins)
            parts = [
                self._task(found, weighting, one, band_sum, oversampling, threads) for one in chosen
            ]
            patch = Lazy(core_patch, box, total(parts))
            patch.home = parts[0].home
            patches.append(Lazy(self.symmetry.density, patch) if self.symmetry else patch)
        return sum_of_patches(layout, [box.fragment.patch(box.grid) for box in boxes], patches)


def box_potentials(potential: Components, boxes: Sequence[Box]) -> list[list[Lazy]]:
    """By spin and box: V ± B, folded into the box."""
    spins = (
        [potential[0].map(sign, potential[1]) for sign in (np.add, np.subtract)]
        if potential[1:]
        else potential
    )
    return [
        [
            Lazy(
                box.fragment.folded, one.window(box.fragment.readable(box.grid)).joined(), box.grid
            )
            for box in boxes
        ]
        for one in spins
    ]


def _entropy_term(smearing: Smearing, excess: Array) -> Array:
    """−TS of a state."""
    return smearing.grand_potential(excess) - excess * smearing.occupation(excess)


def _rescaled(block: Array, wanted: float, present: float) -> Array:
    return block * (wanted / present) if present > 0 else block


def _symmetric_forces(
    atoms: Array, forces: Array, symmetry: Symmetry | None
) -> tuple[Array, Array]:
    if symmetry is None:
        return atoms, forces
    on_all = np.zeros((symmetry.images.shape[1], 3))
    on_all[atoms] = forces
    return np.arange(len(on_all)), symmetry.forces(on_all)


def _stress(virial: Array, volume: float, symmetry: Symmetry | None) -> Array:
    return (symmetry.stress(virial) if symmetry else virial) / volume
