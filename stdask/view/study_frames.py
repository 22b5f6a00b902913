"""The images of a path or the volumes of a curve, as ASE's atoms for an export."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Hartree

from stdask.errors import InputError
from stdask.storage.progress import read_progress
from stdask.storage.result import open_any
from stdask.view.frames import WITH_RESULTS, attach, placer
from stdask.view.interface import ExportFile


def finished_result(path: Path) -> Any:
    if read_progress(path) and not path.exists():
        raise InputError(f"{path}: the job has not finished; `stdask info` shows how far it is")
    return open_any(path)


def stored_frames(store: Any, label: str, numbers: range, file: ExportFile) -> Iterator[Atoms]:
    """These rows of the variables whose names begin with `label`, such as `image_positions`."""
    placed = placer(store, file)

    def value(name: str, number: int) -> Any:
        return store[f"{label}_{name}"][number] if f"{label}_{name}" in store else None

    for number in numbers:
        cell, moments = value("cell", number), value("moments", number)
        cell = np.array(store.attrs["cell"]) if cell is None else cell
        atoms = placed(value("positions", number), cell)
        if moments is not None and file.format in WITH_RESULTS:
            atoms.set_initial_magnetic_moments(moments)
        energies = {
            "energy": float(value("zero_smearing_energy", number)) * Hartree,
            "free_energy": float(value("energy", number)) * Hartree,
        }
        attach(atoms, energies, value("forces", number), value("stress", number))
        yield atoms
