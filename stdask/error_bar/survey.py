"""The sampled fragments, solved in a result's potential, beside what the result has there."""

import math
from dataclasses import dataclass, replace

import numpy as np

from stdask.arrays import Array
from stdask.error_bar.ions_in_box import atom_weights, screened_forces, with_ions_anew
from stdask.error_bar.sampling import Sample
from stdask.error_bar.subject import Subject
from stdask.errors import RunError
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.field import Field
from stdask.parallel.lazy import Lazy, total
from stdask.solvers.kohn_sham.band_limit import band_limited
from stdask.solvers.kohn_sham.box import Box
from stdask.solvers.kohn_sham.choice import grid_cutoff
from stdask.solvers.kohn_sham.diagonalisation import SLACK
from stdask.solvers.kohn_sham.forces import derivatives
from stdask.solvers.kohn_sham.fragments import Fragment
from stdask.solvers.kohn_sham.method import KohnSham
from stdask.solvers.kohn_sham.solver import folded_into
from stdask.solvers.kohn_sham.state import OrbitalState
from stdask.solvers.kohn_sham.transform import resampled
from stdask.solvers.trotter.choice import time_integral
from stdask.solvers.trotter.local_energy import grand_potential_density
from stdask.solvers.trotter.quadrature import automatic_halo
from stdask.system.filling import GivenParticles
from stdask.system.grid import Grid
from stdask.terms.spin import sum_and_difference

# The orbitals' error: for a result that is electronvolts off, and for any other.
_ROUGH_TARGET, _FINE_TARGET = 4e-3, 3e-4


@dataclass(frozen=True, eq=False)
class Survey:
    """The boxes of one method at the sampled fragments. Each array has a row for each box."""

    subject: Subject
    method: KohnSham
    runner: Runner
    boxes: list[Box]
    stored: list[Array]
    """The result's density in each."""
    counts: Array
    """The result's particles in each core, by spin."""
    state: OrbitalState
    """Filled so that the cores together hold as many."""

    @classmethod
    def of(
        cls,
        subject: Subject,
        method: KohnSham,
        sample: Sample,
        runner: Runner,
        advance: Advance | None,
    ) -> "Survey":
        fermions = subject.fermions
        grid, ions, boxes = fermions.grid, fermions.ions, method.boxes(fermions, sample.numbers)
        if ions and not subject.has_orbitals and boxes[0].fragment.is_cut:
            weights = runner.run(*(Lazy(atom_weights, box.fragment, ions, grid) for box in boxes))
            boxes = [replace(box, weights=one) for box, one in zip(boxes, weights, strict=True)]
        spins = sum_and_difference(subject.density, 0.5)
        stored = runner.run(
            *(Lazy(np.stack, [_in_box(one, box) for one in spins]) for box in boxes)
        )
        counts = np.array(
            [[_weighted(box, one) for one in both] for box, both in zip(boxes, stored, strict=True)]
        )

        potentials = [
            [folded_into(box, one) for box in boxes]
            for one in sum_and_difference(subject.potential)
        ]
        if ions and not subject.has_orbitals:
            refinement = math.ceil(math.sqrt(method.cutoff / grid_cutoff(grid)))
            species = tuple(
                band_limited(one, grid.spacing.max() / refinement) for one in ions.species
            )
            potentials = [
                [
                    Lazy(with_ions_anew, one, box.fragment, grid, ions, species, refinement)
                    for box, one in zip(boxes, spin, strict=True)
                ]
                for spin in potentials
            ]
        scales = 1 / sample.chances
        by_spin, given = scales @ counts, fermions.filling
        assert isinstance(given, GivenParticles)
        filling = GivenParticles(
            by_spin.sum(), None if given.magnetization is None else by_spin[0] - by_spin[1]
        )
        target = _ROUGH_TARGET if ions and not subject.has_orbitals else _FINE_TARGET
        diagonaliser = method.diagonaliser(fermions, boxes, None, runner, advance)
        state = diagonaliser.solve(potentials, None, target, filling, scales.tolist())
        if max(map(diagonaliser.error, state.channels.values())) > SLACK * target:
            raise RunError("the orbitals of a sampled fragment did not converge")
        return cls(
            subject, method, runner, boxes, [one.sum(axis=0) for one in stored], counts, state
        )

    def band_energies(self) -> Array:
        """E1 + μN of each core, with the result's own N, so that it is stationary in μ."""
        return (
            self.state.sums(self.method.smearing.grand_potential).sum(axis=1)
            + self.counts @ self.state.mus
        )

    def stored_band_energies(self) -> Array:
        """The same, by the factorization of a result without orbitals."""
        subject, grid, mu = self.subject, self.subject.fermions.grid, self.subject.facts["mu"]
        integral = time_integral(subject.settings, grid.dimension, None)
        usual = automatic_halo(
            grid.dimension, subject.fermions.wave_number, bool(subject.fermions.ions)
        )
        if self.boxes[0].fragment.is_cut:  # An endless halo would read the whole grid.
            integral = replace(integral, halo=min(integral.halo or 0.0, 2 * usual))
        spins, tasks = sum_and_difference(subject.potential), []
        for box in self.boxes:
            region = box.fragment.inside(grid)
            parts = [
                grand_potential_density(one, grid, integral, mu, region, self.runner)
                for one in spins
            ]
            tasks.append(Lazy(_weighted, box, Lazy(_padded, total(parts), box.fragment, grid)))
        return np.array(self.runner.run(*tasks)) / len(spins) + mu * self.counts.sum(axis=1)

    def density_changes(self) -> list[Array]:
        """In each box, its own density less the result's."""
        occupation, threads = self.method.smearing.occupation, self._threads
        densities = (
            self.state.density(channels, occupation, None, threads)
            for channels in self.state.by_box
        )
        pairs = zip(self.runner.run(*densities), self.stored, strict=True)
        return [resampled(density, stored.shape) - stored for density, stored in pairs]

    def distances(self, changes: list[Array]) -> Array:
        return np.array(
            [_weighted(box, np.abs(one)) for box, one in zip(self.boxes, changes, strict=True)]
        )

    def forces(self, changes: list[Array]) -> Array:
        """On the atoms well within the cores, up to a part that is the same for every halo."""
        ions, grid, rows = self.subject.fermions.ions, self.subject.fermions.grid, []
        assert ions
        occupation = self.method.smearing.occupation
        parts = [
            [self.state.task(derivatives, one, occupation, self._threads)[0] for one in channels]
            for channels in self.state.by_box
        ]
        for box, change, from_projectors in zip(
            self.boxes, changes, self.runner.run(*map(total, parts)), strict=True
        ):
            atoms, local = screened_forces(change, box.fragment, ions, grid)
            forces = np.zeros((len(ions), 3))
            np.add.at(forces, atoms, local)
            if core := box.core_atoms:
                inner = core.core_shares > 0.5
                forces[core.numbers[inner]] += (from_projectors / core.core_shares[:, None])[inner]
            rows.append(forces[np.unique(atoms)])
        return np.concatenate(rows)

    @property
    def _threads(self) -> int:
        return max(1, min(self.runner.threads, self.runner.cores // len(self.state.channels)))


def _in_box(field: Field, box: Box) -> Lazy:
    return Lazy(
        _padded, field.window(box.fragment.inside(box.grid)).joined(), box.fragment, box.grid
    )


def _padded(values: Array, fragment: Fragment, grid: Grid) -> Array:
    """With zeros where the box reaches beyond an open grid."""
    pairs = zip(fragment.intervals, fragment.inside(grid), strict=True)
    return np.pad(
        values, [(p.start - one.start, one.start + one.length - p.stop) for one, p in pairs]
    )


def _weighted(box: Box, values: Array) -> float:
    return float(np.vdot(box.core_weights(values.shape), values)) * box.grid.point_volume
