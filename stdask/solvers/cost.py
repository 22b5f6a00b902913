"""What a solver tells a plan of its time and memory."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class PassCost:
    """The time and memory of one pass: a solver's work in one iteration of the loop."""

    tasks: int
    team: int = 1
    """The threads of each task."""
    iterations: int
    """How many iterations the loop typically needs."""
    window_points: int = 0
    """The number of grid points in the largest window: a block with its halo."""
    halo_overhead: float = 0.0
    """The points that are read twice, as a share of the grid."""
    convolutions: float = 0.0
    """How many convolutions each window gets."""
    task_seconds: float = 0.0
    """The seconds of a task on one CPU core, apart from its convolutions."""
    task_bytes: float = 0.0
    """What a task holds beside its window, and cannot spill."""
    kept_bytes: float = 0.0
    """The bytes of the solver's state, on all workers together."""
    unspilled_bytes: float = 0.0
    """The part of `kept_bytes` that can never leave the memory."""
    smaller: str = ""
    """Advice on the input that would make a task need less memory."""
    cheaper_basis: str | None = None
    """A value of method.basis that may save much of the time."""
