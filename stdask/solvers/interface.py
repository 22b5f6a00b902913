"""What a run knows of a solver.

A `Family` resolves the [method] table into a `Method`, which holds every choice but no field. A run
then asks the method for its `Solver`. A method's `PassCost` and `Description` come from its family.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from stdask.arrays import Array, Shape
from stdask.errors import InputError
from stdask.input.settings import MethodSettings
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.pseudopotentials.ions import Ions
from stdask.solvers.kinetic_functional import KineticFunctional
from stdask.solvers.one_body import OneBodyMatrix
from stdask.system.filling import Filling
from stdask.system.grid import Grid
from stdask.system.symmetry import Symmetry
from stdask.terms.parts import Density, Potential, Projection

SINGLE_PRECISION_TOLERANCE = 1e-6
"""The least error of the density for which single precision serves on the grid."""


@dataclass(frozen=True, eq=False)
class Fermions:
    """The particles that a solver is for, apart from their potential."""

    grid: Grid
    filling: Filling
    wave_number: float
    """A typical Fermi wave number; among ions, that of the outer electrons."""
    ions: Ions | None = None
    spin: bool = False
    moments: Array | None = None
    """The magnetic moment with which each atom starts, if there is spin."""
    symmetry: Symmetry | None = None
    """The symmetry that the method imposes. `Method.sampled` sets it."""
    electric_field: Array | None = None
    """A uniform applied field, which the symmetry must leave unchanged."""
    is_isolated: bool = False
    """Whether the atoms have vacuum on all sides. Only a method with orbitals is told."""
    is_metal: bool | None = None
    """Whether the Kohn–Sham defaults are to suit a metal. None leaves that to the atoms."""
    projections: Mapping[str, Projection] = field(default_factory=dict)
    """By a density part's name, the shells of its occupation matrices; see `terms.parts`."""


class SolverState(Protocol):
    """What a solver has learnt in one iteration for the next. The loop only hands it back."""

    def as_json(self) -> dict[str, Any]:
        """As much of the state as is worth storing in a checkpoint."""


@dataclass(frozen=True, eq=False)
class Solution:
    """Independent particles in a potential V: eq. (2a) and its energy."""

    density: Density
    """The density, with the same parts as the potential."""
    ldos: Field
    """∂n/∂μ, the local density of states."""
    mu: float
    particles: float
    energy: float
    """The band energy T_s + ∫ V n, which is the paper's E1 + μN; with smearing, a free energy."""
    state: SolverState
    settled: bool
    """Whether the solver's own error is as small as the converged answer needs it."""
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    """Figures that the result keeps for each iteration."""
    halo_seconds: float = 0.0


class Solver(ABC):
    """The map from a potential to its density."""

    expects_forces = False
    """A hint that the next solve is the last, so that it may share its work with `forces`."""

    @abstractmethod
    def solve(
        self, potential: Potential, state: Any, tolerance: float, residual: float
    ) -> Solution:
        """Solve once in this potential. `state` is the last iteration's `Solution.state`, or None.

        The loop aims for the distance `tolerance`, and expects this iteration to reach `residual`.
        While the residual is large, a rough answer serves.
        """

    def rounding_correction(self, potential: Potential, state: Any) -> float:
        """What the last solve's energy in this potential would gain in double precision."""
        return 0.0

    def forces(self, state: Any) -> tuple[Sequence[Lazy], Lazy]:
        """The solver's share of the forces and of the stress, in the forms of a `Term`.

        Work that only the stress needs belongs in its call, for that is not always fetched.
        """
        raise InputError("this method has no forces")


@dataclass(frozen=True)
class Mixing:
    """How the self-consistent loop should step from one input density to the next."""

    first_share: float = 1.0
    """The share of each step that is taken, until the residual has fallen tenfold."""
    later_share: float = 1.0
    depth: int = 12
    """How many steps the mixer remembers."""
    plain_steps: int = 0
    """How many steps from a first guess are not extrapolated, so that they go downhill."""
    descends_after: int | None = None
    """After so many iterations far from the solution, the loop minimises the energy for a while."""
    restarts: bool = False
    """Whether the mixer forgets its steps when it stalls, because the density can jump."""
    permittivity: float | None = None
    """The preconditioner's permittivity for an insulator. None models the screening of a gas."""


Converge = Callable[[Fermions, "Method", str, Runner], tuple[Array, float]]
"""The self-consistent potential and μ of a small system, for a functional by its name."""


@dataclass(frozen=True, eq=False)
class Workshop:
    """The loop, workers and progress bar that a method may use to prepare, as to fit a basis."""

    converge: Converge
    runner: Runner
    begin: Callable[[str], None]
    """Called with a few words on each long piece of work that begins."""
    advance: Advance


class Method:
    """The physics of the [method] table, with every default resolved for one system."""

    forces_are_slopes = False
    """Whether the forces follow even the grid's ripple, so that a net force is no error."""

    @property
    def force_error(self) -> float:
        """What cutting the cell into fragments typically adds to a force, in hartree per bohr."""
        return 0.0

    @property
    def forces_ripple(self) -> bool:
        """Whether the forces change by some 0.03 eV/Å as an atom crosses the grid."""
        return False

    @property
    def mixing(self) -> Mixing:
        return Mixing()

    @property
    def density_changes_sign(self) -> bool:
        """Whether the density may turn negative in the ions, so that the xc term is rounded."""
        return False

    @property
    def ripple_share(self) -> float:
        """How far ripples swing about zero, over the typical density. The xc term fades there."""
        return 0.0

    def depths(self, grid: Grid) -> list[int]:
        """How many planes a chunk reads beyond itself, along each axis."""
        return [0] * grid.dimension

    def xc_shape(self, grid: Grid) -> Shape:
        """The shape of the grid on which exchange and correlation are summed."""
        return grid.shape

    def sampled(self, fermions: Fermions) -> Fermions:
        """The system as the terms and the solver are to see it, such as with filtered ions."""
        return fermions

    def prepared(self, workshop: Workshop) -> "Method":
        """This method with all that a run needs but a plan should not wait for, such as a basis."""
        return self

    def continuing(self, earlier: "Method") -> "Method":
        """This method, for a strained cell, with the choices of `earlier` that keep E smooth."""
        return self

    def in_basis_of(self, earlier: "Method") -> "Method":
        """This method, for moved atoms, with the basis that each element had in `earlier`."""
        return self

    def one_body(
        self, fermions: Fermions, potential: Potential, mu: float, runner: Runner
    ) -> OneBodyMatrix | str:
        """The density matrix of a method without orbitals, or the reason why there is none."""
        return "it knows only the density"


class MixedMethod(Method, ABC):
    """A method that the self-consistent loop drives."""

    @abstractmethod
    def solver(self, fermions: Fermions, runner: Runner, advance: Advance | None = None) -> Solver:
        """The solver for one position of the atoms. It tells `advance` of its progress."""

    @abstractmethod
    def load_state(self, stored: Mapping[str, Any], same_grid: bool) -> SolverState:
        """The inverse of `SolverState.as_json`."""

    def precursor(self) -> MethodSettings | None:
        """A far cheaper method whose converged density is a good start."""
        return None


class MinimisedMethod(Method, ABC):
    """A method whose energy is minimised directly."""

    @abstractmethod
    def functional(self, fermions: Fermions, layout: Layout, dtype: np.dtype) -> KineticFunctional:
        """The kinetic energy, for fields of this layout and precision."""
