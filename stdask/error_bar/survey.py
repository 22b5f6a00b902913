"""The sampled fragments, solved in a result's potential, beside what the result has there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stdask.arrays import Array
from stdask.error_bar.ions_in_box import atom_weights, screened_forces, with_ions_anew
from stdask.error_bar.sampling import Sample
from stdask.errors import InputError, RunError
from stdask.job.stored import StoredResult
from stdask.orbitals.band_limit import BandFilter, band_limited
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.field import Field
from stdask.parallel.lazy import Lazy, total
from stdask.parallel.spectral import resampled
from stdask.solvers.interface import MinimisedMethod
from stdask.solvers.kohn_sham.cuts.geometry import Fragment
from stdask.solvers.kohn_sham.plane_waves.box import WaveBox
from stdask.solvers.kohn_sham.plane_waves.diagonalisation import SLACK, Diagonaliser
from stdask.solvers.kohn_sham.plane_waves.forces import nonlocal_forces
from stdask.solvers.kohn_sham.plane_waves.hamiltonian import WavePotential
from stdask.solvers.kohn_sham.plane_waves.method import PlaneWaveMethod, grid_cutoff
from stdask.solvers.kohn_sham.plane_waves.restricted import pulay_forces
from stdask.solvers.kohn_sham.plane_waves.state import Orbitals, box_density, by_box
from stdask.solvers.kohn_sham.spectrum import FilledLevels
from stdask.solvers.trotter.local_energy import grand_potential_density
from stdask.solvers.trotter.method import TrotterMethod
from stdask.solvers.trotter.quadrature import TimeIntegral, automatic_halo
from stdask.system.filling import GivenParticles
from stdask.system.grid import Grid

# The orbitals' tolerance: for an orbital-free result, which is electronvolts off, and any other.
_ROUGH_TARGET, _FINE_TARGET = 4e-3, 3e-4


@dataclass(frozen=True, eq=False)
class Survey:
    """The boxes of one method at the sampled fragments. Each array has a row for each box."""

    subject: StoredResult
    diagonaliser: Diagonaliser
    potentials: list[list[Lazy]]
    """The potential in each box, by spin and then by box."""
    stored: list[Array]
    """The result's density in each box."""
    counts: Array
    """The result's particles in each core, by spin."""
    spectrum: FilledLevels[Orbitals]
    """The boxes' levels, filled so that the cores together hold the particles of `counts`."""

    @classmethod
    def of(
        cls,
        subject: StoredResult,
        method: PlaneWaveMethod,
        sample: Sample,
        runner: Runner,
        advance: Advance | None,
        start: FilledLevels[Orbitals] | None = None,
    ) -> "Survey":
        """Solve the sampled boxes. A potential that is not purely local is refused."""
        if names := subject.potential.further_names:
            raise InputError(
                f'the result\'s potential has the part "{names[0]}", which a check cannot apply; '
                "it can judge only a local potential"
            )
        fermions = subject.fermions
        grid, ions, boxes = fermions.grid, fermions.ions, method.boxes(fermions, sample.numbers)
        if ions and not subject.has_orbitals and boxes[0].fragment.is_cut:
            weights = runner.run(*(Lazy(atom_weights, box.fragment, ions, grid) for box in boxes))
            boxes = [replace(box, weights=w) for box, w in zip(boxes, weights, strict=True)]
        spins = subject.density.by_spin()
        stacks = (Lazy(np.stack, [_in_box(n, box) for n in spins]) for box in boxes)
        stored = runner.run(*stacks)
        pairs = zip(boxes, stored, strict=True)
        counts = np.array([[_weighted(box, n) for n in both] for box, both in pairs])

        scales = 1 / sample.chances
        by_spin, given = scales @ counts, fermions.filling
        is_fixed = isinstance(given, GivenParticles) and given.magnetization is not None
        filling = GivenParticles(by_spin.sum(), by_spin[0] - by_spin[1] if is_fixed else None)
        target = _ROUGH_TARGET if ions and not subject.has_orbitals else _FINE_TARGET
        diagonaliser = method.diagonaliser(fermions, boxes, None, runner, advance)
        diagonaliser = replace(diagonaliser, repeats=scales.tolist())
        local = _potentials(subject, boxes, method.cutoff)
        potentials = [[Lazy(WavePotential, v) for v in of_spin] for of_spin in local]
        spectrum = diagonaliser.solve(potentials, start, target, filling)
        if max(map(diagonaliser.error, spectrum.sets)) > SLACK * target:
            raise RunError("the orbitals of a sampled fragment did not converge")
        totals = [both.sum(axis=0) for both in stored]
        return cls(subject, diagonaliser, potentials, totals, counts, spectrum)

    @property
    def boxes(self) -> Sequence[WaveBox]:
        return self.diagonaliser.boxes

    def band_energies(self) -> Array:
        """Each core's band energy E1 + μN, with the result's N, so that it is stationary in μ."""
        function, boxes = self.spectrum.smearing.grand_potential, by_box(self.spectrum)
        sums = [sum(orbitals.sum(function) for orbitals in sets) for sets in boxes]
        return np.divide(sums, self.diagonaliser.repeats) + self.counts @ self.spectrum.mus

    def stored_band_energies(self) -> Array:
        """Each core's band energy E1 + μN by the result's own, orbital-free method."""
        if isinstance(method := self.subject.setup.method, MinimisedMethod):
            return self._energies_by_functional(method)
        assert isinstance(method, TrotterMethod)
        return self._energies_by_factorization(method.integral)

    def _energies_by_functional(self, method: MinimisedMethod) -> Array:
        density, potential = self.subject.density.total, self.subject.potential.total
        functional = method.functional(self.subject.fermions, density.layout, np.dtype(float))
        kinetic = functional.energy_density(density.map(np.sqrt))
        energy = kinetic.map(np.add, density.map(np.multiply, potential))
        tasks = (Lazy(_weighted, box, _in_box(energy, box)) for box in self.boxes)
        return np.array(self.diagonaliser.runner.run(*tasks))

    def _energies_by_factorization(self, integral: TimeIntegral) -> Array:
        subject, grid, mu = self.subject, self.subject.fermions.grid, self.subject.facts["mu"]
        fermions, runner = subject.fermions, self.diagonaliser.runner
        usual = automatic_halo(grid.dimension, fermions.wave_number, bool(fermions.ions))
        if self.boxes[0].fragment.is_cut:  # An endless halo would read the whole grid.
            integral = replace(integral, halo=min(integral.halo or 0.0, 2 * usual))
        spins, tasks = subject.potential.by_spin(), []
        for box in self.boxes:
            region = box.fragment.inside(grid)
            parts = [grand_potential_density(v, grid, integral, mu, region, runner) for v in spins]
            tasks.append(Lazy(_weighted, box, Lazy(_padded, total(parts), box.fragment, grid)))
        return np.array(runner.run(*tasks)) / len(spins) + mu * self.counts.sum(axis=1)

    def density_changes(self) -> list[Array]:
        """Each box's own density minus the result's."""
        occupation, threads = self.diagonaliser.smearing.occupation, self.diagonaliser.threads()
        densities = (box_density(sets, occupation, None, threads) for sets in by_box(self.spectrum))
        pairs = zip(self.diagonaliser.runner.run(*densities), self.stored, strict=True)
        return [resampled(density, stored.shape) - stored for density, stored in pairs]

    def distances(self, changes: list[Array]) -> Array:
        """∫|δn| in each core, where `changes` holds each box's δn from `density_changes`."""
        return np.array(list(map(_weighted, self.boxes, map(np.abs, changes))))

    def squared_densities(self) -> Array:
        """∫n² of the result in each core."""
        return np.array(list(map(_weighted, self.boxes, map(np.square, self.stored))))

    def forces(self, changes: list[Array]) -> Array:
        """The forces on atoms well within the cores, up to a term that no halo or basis changes."""
        ions, grid, rows = self.subject.fermions.ions, self.subject.fermions.grid, []
        assert ions
        occupation, threads = self.diagonaliser.smearing.occupation, self.diagonaliser.threads()
        sums = (
            total([orbitals.task(nonlocal_forces, occupation, threads)[0] for orbitals in sets])
            for sets in by_box(self.spectrum)
        )
        of_bands = self.diagonaliser.runner.run(*sums)
        for number, (box, change) in enumerate(zip(self.boxes, changes, strict=True)):
            atoms, local = screened_forces(change, box.fragment, ions, grid)
            forces = np.zeros((len(ions), 3))
            np.add.at(forces, atoms, local)
            if core := box.core_atoms:
                inner = core.core_shares > 0.5
                forces[core.numbers[inner]] += (
                    of_bands[number][inner] / core.core_shares[inner, None]
                )
            if centres := box.centres:
                inner = centres.core_shares > 0.5
                forces[centres.numbers[inner]] += self._pulay_forces(number)[inner]
            rows.append(forces[np.unique(atoms)])
        return np.concatenate(rows)

    def _pulay_forces(self, box: int) -> Array:
        occupation = self.diagonaliser.smearing.occupation
        tasks = [
            orbitals.task(pulay_forces, occupation, self.potentials[orbitals.spin][box])
            for orbitals in by_box(self.spectrum)[box]
        ]
        return self.diagonaliser.runner.run(total(tasks))[0]


def _potentials(subject: StoredResult, boxes: Sequence[WaveBox], cutoff: float) -> list[list[Lazy]]:
    """The potential by spin and box. After an orbital-free run, it is made on a finer grid."""
    grid, ions = subject.fermions.grid, subject.fermions.ions
    spins = subject.potential.by_spin()
    if not ions or subject.has_orbitals:
        return [[_folded(box, v) for box in boxes] for v in spins]
    refinement = math.ceil(math.sqrt(cutoff / grid_cutoff(grid)))
    fine = BandFilter(grid.spacing.max() / refinement)
    species = tuple(band_limited(element, fine) for element in ions.species)
    stored = subject.setup.method.sampled(subject.fermions).ions
    assert stored
    anew = partial(with_ions_anew, grid=grid, ions=stored, species=species, refinement=refinement)
    return [[Lazy(anew, _folded(box, v), box.fragment) for box in boxes] for v in spins]


def _folded(box: WaveBox, field: Field) -> Lazy:
    return Lazy(box.fragment.folded, field.window(box.fragment.readable(box.grid)), box.grid)


def _in_box(field: Field, box: WaveBox) -> Lazy:
    return Lazy(_padded, field.window(box.fragment.inside(box.grid)), box.fragment, box.grid)


def _padded(values: Array, fragment: Fragment, grid: Grid) -> Array:
    """The values on the whole box, with zeros where it reaches beyond an open grid."""
    pairs = zip(fragment.intervals, fragment.inside(grid), strict=True)
    return np.pad(values, [(part.start - box.start, box.stop - part.stop) for box, part in pairs])


def _weighted(box: WaveBox, values: Array) -> float:
    return float(np.vdot(box.core_weights(values.shape), values)) * box.grid.point_volume
