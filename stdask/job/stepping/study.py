"""What the driver is handed: the rule that moves the atoms, and what its result stores."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Generic, Protocol, Self, TypeVar

from stdask.arrays import Array
from stdask.job.journal import Mode
from stdask.setup.setup import Setup
from stdask.storage.output import Output
from stdask.storage.result import Contents
from stdask.storage.steps import Geometry, Step


class Mover(Protocol):
    """An optimiser or an integrator. It never changes, so a step can be repeated after a loss."""

    def after(self, step: Step) -> Self:
        """The mover that knows one more step. A resume calls this for all, so it must be quick."""

    def following(self) -> Geometry | None:
        """The next geometry, or None if the last step has reached the goal."""

    def pauses_before(self, geometry: Geometry) -> bool:
        """Whether the limit on the steps ends the job here, with a result that can be resumed."""

    def max_force(self, geometry: Geometry, forces: Array) -> float: ...

    def max_stress(self, geometry: Geometry, forces: Array, stress: Array) -> float: ...

    def doubts(self, setup: Setup) -> list[str]: ...


M = TypeVar("M", bound=Mover)


@dataclass(frozen=True)
class Study(Generic[M]):
    """One kind of job in which atoms move, such as a relaxation."""

    mover: Callable[[Setup], M]
    """Gives the mover before step 0."""
    physics: Callable[[Setup], dict[str, str]]
    """Gives the values, by input key, that must be the same for the job to be resumed."""
    check_output: Callable[[Output, Setup, Mode], Setup]
    """Stands in for `job.journal.check_output`."""
    describe: Callable[[Contents, M], Contents]
    """Adds what is special to this kind of job to the last step's result."""

    def mover_after(self, setup: Setup, steps: Iterable[Step]) -> M:
        return reduce(lambda mover, step: mover.after(step), steps, self.mover(setup))
