"""What the self-consistent loop carries from one iteration to the next, and what it reports."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from stdask.scf.history import History
from stdask.solvers.interface import SolverState
from stdask.terms.parts import Density, Potential

ROUGH_RESIDUAL = 0.3
"""The residual that is expected of a first guess of the density."""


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
    """The solver's own figures by name; with spin, also the magnetization."""

    @property
    def energy(self) -> float:
        return sum(self.energy_parts.values())


@dataclass(frozen=True, eq=False)
class State:
    """All that the next iteration needs."""

    density: Density
    """The next iteration's input density."""
    history: History = field(default_factory=History)
    solver: SolverState | None = None
    records: tuple[Record, ...] = ()
    expected_residual: float = ROUGH_RESIDUAL
    """The likely residual of the next iteration, which sets how exactly the solver must work."""
    tolerance_share: float = 1.0
    """A factor on the tolerance: below 1 after the atoms moved too little for it to notice."""


@dataclass(frozen=True, eq=False)
class Iteration:
    """One round of the loop: a potential, its density, and the state after them."""

    potential: Potential
    density: Density
    """The output density, which belongs to `potential`."""
    state: State
    one_more_step: Callable[[], Density] | None = None
    """Set once converged: gives the next input density, which is more exact than the last."""
    mixed_since: int = 0
    """How many of the records precede the present run of Pulay's method."""

    @property
    def record(self) -> Record:
        return self.state.records[-1]
