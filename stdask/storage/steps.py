"""The steps of moving atoms, and how they are stored as the rows of Zarr arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from stdask.arrays import Array
from stdask.storage.stores import Variable, read_region, required

_VECTORS, _TENSOR = ("atom", "component"), ("vector", "component")
# The dimensions and the units of one step's value, by the name of its field.
_FORMS: dict[str, tuple[tuple[str, ...], str | None]] = {
    "positions": (_VECTORS, "bohr"),
    "cell": (_TENSOR, "bohr"),
    "renewed": ((), None),
    "energy": ((), "hartree"),
    "entropy_term": ((), "hartree"),
    "forces": (_VECTORS, "hartree/bohr"),
    "stress": (_TENSOR, "hartree/bohr^3"),
    "max_force": ((), "hartree/bohr"),
    "max_stress": ((), "hartree/bohr^3"),
    "iterations": ((), None),
    "seconds": ((), "s"),
}
SCALARS = tuple(name for name, (dimensions, _) in _FORMS.items() if not dimensions)


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where the atoms are in one step. They are not wrapped into the cell."""

    positions: Array
    cell: Array
    renewed: bool
    """Whether the step chooses its grid, k-points and fragments afresh, as the first does."""


@dataclass(frozen=True, eq=False)
class Step(Geometry):
    """A geometry, with what was computed for it."""

    energy: float
    entropy_term: float
    forces: Array
    """The forces on all atoms, fixed or not."""
    stress: Array
    """The stress in hartree per bohr³, which is zero in an open box."""
    max_force: float
    """The largest force on any atom, along the directions in which it may move."""
    max_stress: float
    iterations: int
    seconds: float


Row = TypeVar("Row", bound=Geometry)


def step_count(group: Any) -> int:
    """The number of steps in a Zarr group, which is 0 for the result of a plain run."""
    has_steps = any(f"step_{name}" in group for name in _FORMS)
    return required(group, "step_energy").shape[0] if has_steps else 0


def read_steps(group: Any, count: int | None = None) -> Iterator[Step]:
    """The first `count` steps of a Zarr group, or all of them."""
    return islice(read_rows(group, "step", Step) if step_count(group) else (), count)


def step_scalars(group: Any, count: int) -> list[dict[str, Any]]:
    """The energy, the largest force and the other single numbers of the first `count` steps."""
    columns = (group[f"step_{name}"][:count].tolist() for name in SCALARS)
    return [dict(zip(SCALARS, row, strict=True)) for row in zip(*columns, strict=True)]


def row_variables(rows: Sequence[Row], label: str, kind: type[Row]) -> dict[str, Variable]:
    """One variable for each field of `kind`. `label` begins its name, and is its first axis."""
    variables = {}
    for field in fields(kind):
        dimensions, units = _FORMS[field.name]
        column = np.array([getattr(row, field.name) for row in rows])
        variables[f"{label}_{field.name}"] = Variable((label, *dimensions), column, units)
    return variables


def read_rows(group: Any, label: str, kind: type[Row]) -> Iterator[Row]:
    """What `row_variables` has stored, read one chunk at a time."""
    columns = (_values(required(group, f"{label}_{field.name}")) for field in fields(kind))
    return (kind(*row) for row in zip(*columns, strict=True))


def _values(array: Any) -> Iterator[Any]:
    length = array.chunks[0]
    for start in range(0, array.shape[0], length):
        yield from read_region((slice(start, start + length),), array)
