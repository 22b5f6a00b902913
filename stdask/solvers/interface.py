"""What the rest of stdask knows of a solver.

A solver's package has a module `choice` with a `Family`. That resolves the [method] table into a
`Method`, which holds no field. A run then asks the method for its `Solver`.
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
    """With spin, the magnetic moment with which each atom starts."""
    symmetry: Symmetry | None = None
    """That which the method imposes, once it has `sampled` them."""
    electric_field: Array | None = None
    """A uniform one, which the symmetry must keep."""
    is_isolated: bool = False
    """With orbitals: whether the atoms have vacuum on all sides."""
    is_metal: bool | None = None
    """With orbitals: whether the defaults are to suit a metal. None leaves that to the atoms."""
    projections: Mapping[str, Projection] = field(default_factory=dict)
    """With orbitals: the atoms' functions for each matrix part of the density, by its name."""


class SolverState(Protocol):
    """What one pass has learnt for the next. The loop only hands it back."""

    def as_json(self) -> dict[str, Any]:
        """The part that is worth storing in a checkpoint."""


@dataclass(frozen=True, eq=False)
class Solution:
    """Independent particles in a potential V: eq. (2a) and its energy."""

    density: Density
    """It has the same parts as the potential."""
    ldos: Field
    """∂n/∂μ, the local density of states."""
    mu: float
    particles: float
    energy: float
    """E1 + μN = T_s + ∫ V n, the band energy; with smearing, a free energy."""
    state: SolverState
    settled: bool
    """Whether the solver's own error is as small as the converged answer needs it."""
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    """Figures that the result keeps for each iteration."""
    halo_seconds: float = 0.0


class Solver(ABC):
    """The map from a potential to its density."""

    @abstractmethod
    def solve(
        self, potential: Potential, state: Any, tolerance: float, residual: float
    ) -> Solution:
        """`state` is that of the last pass, or None.

        The loop aims for the distance `tolerance`, and expects `residual` of this iteration. While
        that is large, a rough answer serves.
        """

    def rounding_correction(self, potential: Potential, state: Any) -> float:
        """What the energy of a pass in this potential would gain in double precision."""
        return 0.0

    def forces(self, state: Any) -> tuple[Sequence[Lazy], Lazy]:
        """Its share of the forces and of the stress, in the forms of a `Term`."""
        raise InputError("this method has no forces")


@dataclass(frozen=True)
class PassCost:
    """What one pass of a solver takes, for a plan."""

    tasks: int
    team: int
    """The threads of each task."""
    window_points: int
    """Of the largest block with its halo."""
    halo_overhead: float
    """The points that are read twice, over those of the grid."""
    iterations: int
    """How many the loop typically needs."""
    convolutions: float = 0.0
    """Of each window."""
    task_seconds: float = 0.0
    """Of one core, beside the convolutions."""
    task_bytes: float = 0.0
    """What a task holds beside its window, and cannot spill."""
    kept_bytes: float = 0.0
    """The solver's state, on all workers together."""
    unspilled_bytes: float = 0.0
    """The part of that which can never leave the memory."""
    smaller: str = ""
    """What would make a task need less memory."""


@dataclass(frozen=True)
class Mixing:
    """How the loop should step."""

    first_share: float = 1.0
    """Of each step, until the residual has fallen tenfold."""
    later_share: float = 1.0
    depth: int = 12
    """How many steps it remembers."""
    plain_steps: int = 0
    """How many steps from a first guess are not extrapolated, so that they go downhill."""
    descends_after: int | None = None
    """After so many iterations far from the solution, the loop minimises the energy for a while."""
    restarts: bool = False
    """Whether it forgets them when it stalls, because the density can jump."""
    permittivity: float | None = None
    """That of an insulator with single levels at μ. None models all screening as a gas's."""


Converge = Callable[[Fermions, "Method", str, Runner], tuple[Array, float]]
"""The self-consistent potential and μ of a small system, for a functional by its name."""


@dataclass(frozen=True, eq=False)
class Workshop:
    """What a method may use to make what it lacks, before its first pass."""

    converge: Converge
    runner: Runner
    begin: Callable[[str], None]
    """Hears of each long piece of work, in a few words."""
    advance: Advance


class Method(ABC):
    """The [method] table, with every default resolved for one system."""

    column: tuple[str, str]
    """The heading and the name of the diagnostic that is printed for each iteration."""
    forces_are_slopes = False
    """Whether its forces follow even the grid's ripple, so that their sum is no error."""

    @property
    def force_error(self) -> float:
        """What its fragments typically add to a force, in hartree per bohr."""
        return 0.0

    @property
    def mixing(self) -> Mixing:
        return Mixing()

    @property
    def peak_slack(self) -> float | None:
        """How far the loop's residual may exceed its tolerance at any point. None sets no bound."""
        return None

    @property
    def breaks_symmetry(self) -> bool:
        """Whether a degenerate level should be given the chance to split."""
        return False

    @property
    def density_changes_sign(self) -> bool:
        """Whether it does so inside the ions, where the xc term must then be rounded."""
        return False

    @abstractmethod
    def depths(self, grid: Grid) -> list[int]:
        """How many planes a chunk reads beyond itself, along each axis."""

    @abstractmethod
    def cost(self, fermions: Fermions, layout: Layout, cores: int, threads: int) -> PassCost:
        """On `cores` in all, of which `threads` share a process."""

    @abstractmethod
    def resolved(self) -> dict[str, Any]:
        """The keys that the input left open, with the values that are used, as JSON."""

    @abstractmethod
    def physics(self, settings: MethodSettings) -> dict[str, object]:
        """By key of the table, all that decides the converged answer."""

    @property
    def is_cut(self) -> bool:
        """Whether its orbitals are those of fragments."""
        return False

    def xc_shape(self, grid: Grid) -> Shape:
        """That of the grid on which exchange and correlation are summed."""
        return grid.shape

    def prepared(self, workshop: Workshop) -> "Method":
        """With all that a run needs, but that a plan should not wait for."""
        return self

    def cheaper(self, settings: MethodSettings) -> tuple[str, MethodSettings] | None:
        """A line of the input that may save much of the time, and the table with that line."""
        return None

    def sampled(self, fermions: Fermions) -> Fermions:
        """The system as the terms and the solver are to see it."""
        return fermions

    def continuing(self, earlier: "Method") -> "Method":
        """For a strained cell: with what it must share with the last for a smooth energy."""
        return self

    def in_basis_of(self, earlier: "Method") -> "Method":
        """For atoms that have moved: with each element's functions as they were."""
        return self

    def for_dos(self, mesh: Shape | None) -> Sequence["Method"]:
        """At other k-points, so that their mean density of states is finer than its own."""
        return [self]

    def one_body(
        self, fermions: Fermions, potential: Potential, mu: float, runner: Runner
    ) -> OneBodyMatrix | str:
        """Its density matrix without orbitals, or why it has none."""
        return "it knows only the density"

    def precursor(self) -> MethodSettings | None:
        """A far cheaper method whose converged density is a good start."""
        return None

    def summary(self, settings: MethodSettings) -> list[tuple[str, str]]:
        """Labelled rows for the printed set-up."""
        return []

    def attributes(self, settings: MethodSettings) -> dict[str, Any]:
        """What a result says of the method, beside its name."""
        return {}

    def may_miscount(self, diagnostics: Mapping[str, float]) -> bool:
        """Whether it may have filled the levels up to a gap, though N differs by a pair."""
        return False

    def doubts(self, diagnostics: Mapping[str, float]) -> list[str]:
        """Warnings for a converged result whose last pass had these diagnostics."""
        return []


class MixedMethod(Method):
    """One that the self-consistent loop drives."""

    @abstractmethod
    def solver(self, fermions: Fermions, runner: Runner, advance: Advance | None = None) -> Solver:
        """`advance` hears of each fraction of a pass that is done."""

    @abstractmethod
    def load_state(self, stored: Mapping[str, Any], same_grid: bool) -> SolverState:
        """The inverse of `SolverState.as_json`."""


class MinimisedMethod(Method):
    """One whose energy is minimised directly."""

    @abstractmethod
    def functional(self, fermions: Fermions, layout: Layout, dtype: np.dtype) -> KineticFunctional:
        """For fields of this layout and precision."""
