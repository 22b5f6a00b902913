"""The [neb] table."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Self

from pydantic import PlainValidator, ValidationInfo, field_validator, model_validator

from stdask.errors import InputError
from stdask.input.relax import AtomList
from stdask.input.system_keys import path_or_atoms
from stdask.input.tables import Table
from stdask.input.units import FORCE
from stdask.input.values import POSITIVE, Count, quantity

if TYPE_CHECKING:
    from ase import Atoms
else:
    Atoms = object  # Importing ASE would double the time in which a mistyped key is answered.

DEFAULT_IMAGES, MOST_IMAGES = 5, 100
USUAL_FORCE = 9.723451e-4
"""The default limit on the forces in atomic units: 0.05 eV/Å."""


def _file_or_frames(value: object, info: ValidationInfo) -> object:
    if isinstance(value, list | tuple):
        return tuple(path_or_atoms(frame, info) for frame in value)
    if not isinstance(file := path_or_atoms(value, info), Path):
        raise InputError("must be a file or a list of structures, not a single structure")
    return file


class NebSettings(Table):
    """[neb]: the path that `stdask neb` starts from, and when it stops."""

    final: Annotated[Path | Atoms, PlainValidator(path_or_atoms)] | None = None
    path: Annotated[Path | tuple[Path | Atoms, ...], PlainValidator(_file_or_frames)] | None = None
    images: Count | None = None
    max_force: Annotated[float, quantity(FORCE), POSITIVE] = USUAL_FORCE
    max_steps: Count = 200
    fixed: AtomList | None = None

    @field_validator("images")
    @classmethod
    def _not_too_many(cls, images: int | None) -> int | None:
        if images and images > MOST_IMAGES:
            raise InputError(f"must be at most {MOST_IMAGES}, not {images}")
        return images

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.final is not None and self.path is not None:
            raise InputError("give final or path, not both")
        return self
