"""The keys of [system] that name many structures: `frames`, and a list or a pattern of files."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from pydantic import PlainValidator, ValidationInfo

from stdask.input.system_keys import path_or_atoms

if TYPE_CHECKING:
    from ase import Atoms
else:
    Atoms = object  # Importing ASE would double the time in which a mistyped key is answered.


def _structures(value: object, info: ValidationInfo) -> object:
    if isinstance(value, list | tuple):
        return tuple(path_or_atoms(entry, info) for entry in value)
    given = path_or_atoms(value, info)
    if isinstance(given, Path) and not given.exists():
        return tuple(sorted(given.parent.glob(given.name))) or given
    return given


Structures = Annotated[Path | Atoms | tuple[Path | Atoms, ...], PlainValidator(_structures)]
"""One structure, or as a tuple those of a list or a pattern."""
FrameChoice = str
