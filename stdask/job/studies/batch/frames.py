"""The frames of a batch, read once from its files, and what their labels keep of the source."""

import numbers
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from stdask.errors import InputError
from stdask.input.frames import frame_slice
from stdask.input.settings import Settings, SystemSettings
from stdask.setup.physics import digest
from stdask.structures.electrons import net_charge, stated_spin
from stdask.structures.files import FrameReader, frame_readers
from stdask.system.structure import SPIN_KEYS
from stdask.words import counted

# Any number in a source's `info` may be a result of another calculation. So one is kept only if
# the last word of its name is among these, as in `config_energy_weight` or `mol_id`.
_BOOKKEEPING = re.compile(
    r"(^|[\W_])(weights?|sigma|type|id|index|frame|step|timestep|time|seed|temperature)$", re.I
)
# A text that begins with a decimal number, such as "-3.2 eV", counts as a number.
_NUMBER_AS_TEXT = re.compile(r"\s*[-+]?\d*\.\d")
# With any of these keys, the spin that a source states may not be the one that is computed.
_OVERRULE_SPIN = {"charge", "spin", "magnetization", "repeat"}


@dataclass(frozen=True, eq=False)
class Frame:
    """One structure of a batch, or the reason why it could not be read."""

    index: int
    source: str
    """Its file and its place there, in words."""
    atoms: Atoms
    fault: str = ""
    """Why the frame could not be read. It then has no atoms."""

    @property
    def checksum(self) -> str:
        """A checksum of all in the frame that affects its answer."""
        atoms = self.atoms
        spin, results = stated_spin(atoms), getattr(atoms.calc, "results", {})
        columns = [values for _, values in sorted(atoms.arrays.items())]
        electrons = [net_charge(atoms), spin.value if spin else 0.0]
        arrays = [atoms.cell.array, atoms.pbc, electrons, results.get("magmoms", 0.0), *columns]
        with np.errstate(invalid="ignore", over="ignore"):  # Bad numbers are refused later.
            return digest(
                *(array for array in map(np.asarray, arrays) if array.dtype.kind in "bif")
            )


def read_batch(settings: Settings) -> list[Frame]:
    """The frames that the input chooses among those of all its files, one file after another."""
    system = settings.system
    if system.structure is None:
        raise settings.fault("`stdask batch` is for atoms; give system.structure")
    found = [entry for source in sources_of(system) for entry in _entries(source, system)]
    if not (chosen := found[frame_slice(system.frames)]):
        count = counted(len(found), "frame")
        raise settings.fault(f'system.frames: "{system.frames}" takes none of {count}')
    frames = []
    for index, (source, reader) in enumerate(chosen):
        try:
            frames.append(Frame(index, source, reader()))
        except InputError as error:
            frames.append(Frame(index, source, Atoms(), str(error)))
    return frames


def sources_of(system: SystemSettings) -> tuple[Path | Atoms, ...]:
    assert system.structure is not None
    return system.structure if isinstance(system.structure, tuple) else (system.structure,)


def _entries(source: Path | Atoms, system: SystemSettings) -> Iterator[tuple[str, FrameReader]]:
    """A name and a reader for each frame of a source, or for the one that `system.frame` names."""
    if isinstance(source, Atoms):
        yield source.get_chemical_formula(), lambda: source
        return
    readers, frame = frame_readers(source, system), system.frame
    count = len(readers)
    if frame is None or -count <= frame < count:
        for number in range(count) if frame is None else [frame % count]:
            yield f"{source}@{number}" if count > 1 else str(source), readers[number]
        return

    def refuse() -> Atoms:
        readers[-1]()  # If the file is damaged, that is the cause.
        raise InputError(
            f"system.frame is {frame}, but the file has only {counted(count, 'frame')}"
        )

    yield str(source), refuse


def settings_of_frames(settings: Settings) -> Settings:
    """The input without the keys that reading its files has dealt with."""
    keys = ("structure", "format", "elements", "frame", "frames")
    plain = settings.with_keys({f"system.{key}": None for key in keys})
    return plain.model_copy(update={"source": None})


def kept_info(atoms: Atoms, system: SystemSettings) -> dict[str, Any]:
    """The source's own keys, such as `config_type`, as JSON, without its results."""
    kept, is_overruled = {}, bool(_OVERRULE_SPIN & system.model_fields_set)
    for key, given in atoms.info.items():
        value = given.tolist() if isinstance(given, np.ndarray | np.generic) else given
        name, is_text = str(key), isinstance(value, str)
        if name.lower() in SPIN_KEYS and isinstance(value, numbers.Real):
            is_kept = not is_overruled and (name.lower() != "magnetization" or value % 1 == 0)
        elif _BOOKKEEPING.search(name):
            is_kept = is_text or _is_numeric(value)
        else:
            is_kept = is_text and not _NUMBER_AS_TEXT.match(value)
        if is_kept:
            kept[name] = value
    return kept


def _is_numeric(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_numeric, value))
    return isinstance(value, numbers.Real)
