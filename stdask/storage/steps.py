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
    "number": ((), None),
    "time": ((), "hbar/hartree"),
    "velocities": (_VECTORS, "bohr*hartree/hbar"),
    "temperature": ((), "hartree"),
    "pressure": ((), "hartree/bohr^3"),
    "conserved_energy": ((), "hartree"),
    "residual": ((), None),
    "baths": (("bath",), None),
}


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


@dataclass(frozen=True, eq=False)
class TimeStep(Step):
    """A step of dynamics. It holds all that the integrator needs for the next."""

    number: int
    time: float
    velocities: Array
    temperature: float
    """The atoms' kinetic temperature, as the energy k_B T."""
    pressure: float
    """The `total_pressure`, or zero if the step has none."""
    conserved_energy: float
    """The free energy, plus the kinetic energy, plus the energy of thermostat and barostat."""
    residual: float
    """The residual of the pass that gave the forces."""
    baths: Array
    """The state of thermostat and barostat, which only the integrator reads."""

    @classmethod
    def of(cls, step: Step, **further: Any) -> "TimeStep":
        return cls(**vars(step), **further)


def total_pressure(stress: Array, cell: Array, kinetic_energy: Array | float) -> Array:
    """The pressure of the stress plus that of the atoms' motion, for one step or for many."""
    virial = -np.trace(stress, axis1=-2, axis2=-1) / 3
    return virial + 2 / 3 * kinetic_energy / np.abs(np.linalg.det(cell))


Row = TypeVar("Row", bound=Geometry)


def scalar_names(kind: type[Step]) -> tuple[str, ...]:
    """The names of those fields of a kind of step that are single numbers."""
    return tuple(field.name for field in fields(kind) if not _FORMS[field.name][0])


SCALARS = scalar_names(Step)


def step_count(group: Any) -> int:
    """The number of steps in a Zarr group, which is 0 for the result of a plain run."""
    has_steps = any(f"step_{name}" in group for name in _FORMS)
    return required(group, "step_energy").shape[0] if has_steps else 0


def read_steps(group: Any, count: int | None = None) -> Iterator[Step]:
    """The first `count` steps of a Zarr group, or all of them. Dynamics gives `TimeStep`s."""
    kind = TimeStep if "step_time" in group else Step
    return islice(read_rows(group, "step", kind) if step_count(group) else (), count)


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
