"""One Kohn–Sham iteration, or pass, in any basis: V → levels → μ → n = Σ f(ε − μ) |ψ|².

A back end is a subclass of `KohnShamSolver` that gives the levels, the density and the derivatives.
There are four: plane waves, and atomic orbitals in a whole cell, in clusters and in boxes.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from stdask.arrays import Array
from stdask.orbitals.dos import LevelAxis, LevelWindow
from stdask.orbitals.fermi_edge import FermiEdge
from stdask.orbitals.kpoints import KPoint
from stdask.orbitals.occupations import Smearing
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.field import Field, Node, scaled_to
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, total
from stdask.solvers.interface import Fermions, Solution
from stdask.solvers.kohn_sham.filling import particle_count
from stdask.solvers.kohn_sham.spectrum import FilledLevels, KnownLevels, S, Weighting
from stdask.solvers.levels import ElectronicStructure, LevelSolver, LevelWeight
from stdask.terms.parts import DENSITY, Density, Potential


class UnstoredState:
    """A state of which a checkpoint holds nothing, because solving again costs less."""

    def as_json(self) -> dict[str, Any]:
        return {}


@dataclass(frozen=True, eq=False, kw_only=True)
class Pass(UnstoredState, Generic[S]):
    """The state that one iteration leaves for the next, the forces and the analysis."""

    potentials: Sequence[Potential]
    """The potential of each spin."""
    spectrum: FilledLevels[S]
    density: Density = field(default_factory=Density)
    """The output of the pass, which `solve` fills in at its end."""

    @property
    def layout(self) -> Layout:
        return self.potentials[0].layout


P = TypeVar("P", bound=Pass[Any])


class PassReport(NamedTuple):
    """A back end's diagnostics of an iteration, the values to keep, and whether it has settled."""

    diagnostics: Mapping[str, float | Lazy]
    keep: Sequence[Node] = ()
    settled: bool = True


@dataclass(eq=False)
class KohnShamSolver(LevelSolver, Generic[P]):
    """The solver for one position of the atoms. Its abstract methods are the back end."""

    fermions: Fermions
    smearing: Smearing
    runner: Runner
    advance: Advance | None
    density_progress: ClassVar[float] = 0.0
    """The share of the progress bar that is left once the levels are found."""

    @abstractmethod
    def levels(
        self, potentials: Sequence[Potential], earlier: object, tolerance: float, residual: float
    ) -> P:
        """The filled levels in each spin's potential. `earlier` may be any solver's last state."""

    @abstractmethod
    def band_sum(self, state: P, spins: Sequence[int], weighting: Weighting) -> Field:
        """Σ w weighting(ε − μ) |ψ|² over some spins, on the chunks of the potential."""

    def density(self, state: P, spin: int) -> Field:
        """One spin's density. Its integral may miss the particles a little: `solve` scales it."""
        return self.band_sum(state, [spin], self.smearing.occupation)

    @abstractmethod
    def further_density(self, state: P, spin: int, name: str) -> Field:
        """One spin's τ or atomic occupation matrices, by `name`, averaged over the symmetry."""

    @abstractmethod
    def states_at_mu(self, state: P, residual: float) -> Field:
        """∂n/∂μ of both spins for the preconditioner. A rough model in any layout serves."""

    @abstractmethod
    def report(self, state: P, densities: Sequence[Field], tolerance: float) -> PassReport:
        """The back end's own diagnostics, given each spin's `density` before it is scaled."""

    @abstractmethod
    def derivatives(self, state: P) -> tuple[Sequence[Lazy], Lazy]:
        """The orbitals' share of the forces, in the form of a `Term`'s, and of ∂E/∂ε."""

    @abstractmethod
    def levels_up_to(self, state: P, ceiling: float, thrifty: bool, residual: float) -> KnownLevels:
        """The levels and orbitals below `ceiling`, as exact as a loop's `residual` warrants.

        If `thrifty`, they may end lower where the ceiling would take long to reach.
        """

    @abstractmethod
    def in_spheres(self, state: P, axis: LevelAxis) -> Sequence[Lazy]:
        """For each set of levels, its binned DOS in atomic spheres: species × l × energies."""

    @property
    def mesh(self) -> Mapping[KPoint, float] | None:
        """The weighted k-points of a whole cell; None in fragments, whose levels are their own."""
        return None

    def counts(self, spectrum: FilledLevels[Any]) -> Array:
        """The number of particles that each spin's density is to hold."""
        return spectrum.sums(self.smearing.occupation)

    def solve(
        self, potential: Potential, state: Any, tolerance: float, residual: float
    ) -> Solution:
        state = self.levels(spin_potentials(potential), state, tolerance, residual)
        spectrum, counts = state.spectrum, self.counts(state.spectrum)

        unscaled = [self.density(state, spin) for spin in spectrum.spins]
        pairs = zip(unscaled, counts / self.fermions.grid.point_volume, strict=True)
        density = Density.of_spins(tuple(scaled_to([n], wanted)[0] for n, wanted in pairs))
        for name in potential.further_names:
            by_spin = tuple(self.further_density(state, spin, name) for spin in spectrum.spins)
            density |= Density.of_spins(by_spin, name)
        ldos = self.states_at_mu(state, residual)

        report = self.report(state, unscaled, tolerance)
        calls = {key: call for key, call in report.diagnostics.items() if isinstance(call, Lazy)}
        values = self.runner.run(*calls.values(), keep=[*density.fields, ldos, *report.keep])
        self.progress(self.density_progress)

        mu, spin_mus = spectrum.fermi_levels(self.fermions.filling)
        diagnostics: dict[str, Any] = {
            "bands": spectrum.orbital_count,
            "entropy_term": spectrum.entropy_term,
            "fermi_dos": float(spectrum.sums(self.smearing.delta).sum()),
            **report.diagnostics,
            **spin_mus,
        }
        return Solution(
            density,
            ldos,
            mu=mu,
            particles=float(counts.sum()),
            energy=spectrum.band_energy(counts),
            state=replace(state, density=density),
            settled=report.settled,
            diagnostics=diagnostics | dict(zip(calls, values, strict=True)),
        )

    def forces(self, state: P) -> tuple[Sequence[Lazy], Lazy]:
        forces, virial = self.derivatives(state)
        return forces, Lazy(np.divide, virial, self.fermions.grid.volume)

    def fermi_edge(self, state: P) -> FermiEdge:
        spectrum, mesh = state.spectrum, self.mesh
        on_mesh = spectrum.on_mesh(mesh, spectrum.orbital_count) if mesh else None
        particles, mu = particle_count(self.fermions), spectrum.mus.mean()
        return FermiEdge.of(spectrum.flat(), particles, mu, on_mesh)

    def electronic_structure(
        self, state: P, window: LevelWindow, thrifty: bool
    ) -> ElectronicStructure:
        ceiling, residual = window.ceiling(state.spectrum.mus), window.residual if thrifty else 0.0
        spectrum, top, bands = self.levels_up_to(state, ceiling, thrifty, residual)
        lowest = min(levels.energies.min() for levels in spectrum.sets)
        axis = window.axis(lowest, min(ceiling, top))
        in_spheres: Sequence[Array] = []
        if self.fermions.ions:
            by_spin: list[list[Lazy]] = [[] for _ in spectrum.spins]
            bins = self.in_spheres(replace(state, spectrum=spectrum), axis)
            for levels, call in zip(spectrum.sets, bins, strict=True):
                by_spin[levels.spin].append(call)
            in_spheres = self.runner.run(*map(total, by_spin))
        # The states are scaled to the number of particles, as the density is.
        held = spectrum.sums(self.smearing.occupation).sum()
        scale = self.counts(spectrum).sum() / held if held else 1.0
        dos = axis.density_of_states(spectrum.flat(scale), len(spectrum.spins), in_spheres)
        return ElectronicStructure(dos, spectrum.on_mesh(self.mesh, bands) if self.mesh else None)

    def weighted_densities(
        self, state: P, weights: Sequence[LevelWeight], ceiling: float
    ) -> list[Field]:
        spectrum = self.levels_up_to(state, ceiling, thrifty=False, residual=0.0).spectrum
        # At μ = 0, a function of ε − μ is one of ε.
        state = replace(state, spectrum=spectrum.at([0.0, 0.0]))
        return [self.band_sum(state, spectrum.spins, weight) for weight in weights]

    def progress(self, share: float, fraction: float = 1.0) -> None:
        """Advance the progress bar by a `fraction` of a stage that is this `share` of a solve."""
        if self.advance and share:
            self.advance(share * fraction)


def spin_potentials(potential: Potential) -> list[Potential]:
    """The potential that each spin feels. A part that has no spin field acts on both alike."""
    by_name = {name: potential.by_spin(name) for name in (DENSITY, *potential.further_names)}
    return [
        Potential({name: fields[min(spin, len(fields) - 1)] for name, fields in by_name.items()})
        for spin in range(potential.spins)
    ]
