"""The keys of [system] that describe a model, and the tables whose sum is its potential."""

from collections.abc import Mapping
from typing import Annotated, Self, TypeVar

from pydantic import BeforeValidator, ValidatorFunctionWrapHandler, WrapValidator, model_validator

from stdask.errors import InputError
from stdask.input.tables import Table
from stdask.input.values import (
    NOT_NEGATIVE,
    POSITIVE,
    Energy,
    FilePath,
    Length,
    Number,
    entries,
    show,
    without_numpy,
)

T = TypeVar("T")


def _listed(value: object) -> object:
    value = without_numpy(value)
    return value if isinstance(value, list | tuple) else [value]


def _tables(value: object) -> object:
    if not isinstance(value, Mapping | list | tuple):
        raise InputError(f"must be a table or a list of tables, not {show(value)}")
    return _listed(value)


def _rows(value: object, lengths: ValidatorFunctionWrapHandler) -> object:
    """The row vectors of a cell. Plain lengths stand for a diagonal matrix."""
    rows = _listed(value)
    assert isinstance(rows, list | tuple)
    matrix = lengths([_listed(row) for row in rows])
    size = len(matrix)
    if all(len(row) == 1 for row in matrix):
        if min(row[0] for row in matrix) <= 0:
            raise InputError("its lengths must be greater than zero")
        return tuple(tuple(row[0] * (i == j) for j in range(size)) for i, row in enumerate(matrix))
    if any(len(row) != size for row in matrix):
        raise InputError("must be 1 to 3 lengths, or a square matrix of row vectors")
    return matrix


PerAxis = Annotated[tuple[T, ...], entries(1, 3), BeforeValidator(_listed)]
OneOrMore = Annotated[tuple[T, ...], BeforeValidator(_tables)]
Cell = Annotated[tuple[tuple[Length, ...], ...], entries(1, 3), WrapValidator(_rows)]
Size = Annotated[Length, POSITIVE]


class HarmonicSettings(Table):
    """`system.harmonic`: the trap V = Σ ω² (x − center)²/2."""

    frequency: PerAxis[Annotated[Energy, NOT_NEGATIVE]]
    center: PerAxis[Length] | None = None


class LatticeSettings(Table):
    """`system.lattice`: V = Σ depth sin²(πx/period), over the axes or along `direction`."""

    depth: PerAxis[Energy]
    period: PerAxis[Size]
    direction: PerAxis[Number] | None = None
    center: PerAxis[Length] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.direction and (len(self.depth) > 1 or len(self.period) > 1):
            raise InputError("a lattice with a direction has one depth and one period")
        if self.direction and not any(self.direction):
            raise InputError("direction must not be zero")
        return self


class JelliumSphereSettings(Table):
    """`system.jellium_sphere`: a ball of background charge, of Wigner–Seitz radius `rs`."""

    rs: Size
    radius: Size | None = None
    electrons: Annotated[Number, POSITIVE] | None = None
    center: PerAxis[Length] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.radius is None) == (self.electrons is None):
            raise InputError("give exactly one of radius and electrons")
        return self


class JelliumSlabSettings(Table):
    """`system.jellium_slab`: a layer of background charge, of Wigner–Seitz radius `rs`."""

    rs: Size
    thickness: Size
    center: PerAxis[Length] | None = None


class PotentialSettings(Table):
    """`system.potential`: a file of values on the grid."""

    file: FilePath
    variable: str | None = None
    scale: Energy | None = None


class ModelKeys(Table):
    """The keys of [system] that take the place of a structure."""

    cell: Cell | None = None
    origin: PerAxis[Length] | None = None
    particles: Annotated[Number, POSITIVE] | None = None
    mu: Energy | None = None
    harmonic: OneOrMore[HarmonicSettings] = ()
    lattice: OneOrMore[LatticeSettings] = ()
    force: PerAxis[Number] | None = None
    jellium_sphere: OneOrMore[JelliumSphereSettings] = ()
    jellium_slab: OneOrMore[JelliumSlabSettings] = ()
    potential: PotentialSettings | None = None
