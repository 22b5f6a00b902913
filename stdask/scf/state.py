"""What the self-consistent loop carries from one iteration to the next, and what it reports."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from stdask.scf.history import History
from stdask.solvers.interface import SolverState
from stdask.terms.parts import Density, Potential

ROUGH_RESIDUAL = 0.3
"""The typical residual of a first guess of the density."""


@dataclass(frozen=True)
class Record:
    """The scalars of one iteration."""

    energy_parts: dict[str, float]
    mu: float
    particles: float
    residual: float
    negative_charge: float
    seconds: dict[str, float]
    converged: bool
    diagnostics: Mapping[str, float]
    """Further numbers by name: those that the solver reports, and with spin the magnetization."""

    @property
    def energy(self) -> float:
        return sum(self.energy_parts.values())


@dataclass(frozen=True, eq=False)
class State:
    """Everything that the loop needs for its next iteration."""

    density: Density
    """The next iteration's input density."""
    history: History = field(default_factory=History)
    solver: SolverState | None = None
    records: tuple[Record, ...] = ()
    expected_residual: float = ROUGH_RESIDUAL
    """The likely residual of the next iteration, which sets how exactly the solver must work."""
    tolerance_share: float = 1.0
    """A factor on the tolerance. It is below 1 after a move too small for the usual tolerance."""
    enough: float = 0.0
    """A residual above the tolerance that ends the loop all the same, as in a step of dynamics."""


@dataclass(frozen=True, eq=False)
class Iteration:
    """One round of the loop: a potential, its density, and the state after them."""

    potential: Potential
    density: Density
    """The output density: the one that the solver found in `potential`."""
    state: State
    one_more_step: Callable[[], Density] | None = None
    """Once converged, a function that mixes one more input density, more exact than the last."""
    mixed_since: int = 0
    """The index of the record at which Pulay's method last took over from a descent, or 0."""

    @property
    def record(self) -> Record:
        return self.state.records[-1]
