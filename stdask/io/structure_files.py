"""One frame of a structure file, read by ASE."""

from pathlib import Path

from ase import Atoms

from stdask.errors import InputError


def read_frame(path: Path, frame: int | None) -> tuple[Atoms, str]:
    """The atoms, and a note on which frame they are."""
    import ase.io

    try:
        return ase.io.read(path, index=frame, do_not_split_by_at_sign=True), ""  # type: ignore
    except Exception as error:
        raise InputError(f"cannot be read: {error}") from None
