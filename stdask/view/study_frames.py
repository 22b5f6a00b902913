"""The images of a path or the volumes of a curve, as ASE's atoms for an export."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.units import Hartree

from stdask.errors import InputError
from stdask.storage.progress import read_progress
from stdask.storage.result import open_any
from stdask.view.frames import WITH_RESULTS, attach, placer
from stdask.view.interface import ExportFile
from stdask.view.study import StudyView


class SeriesView(StudyView):
    """The view of a study whose result has one row for each structure of a series."""

    label: ClassVar[str]
    """What the names of the rows' variables begin with, as in `image_positions`."""

    def result(self) -> Any:
        if read_progress(self.path) and not self.path.exists():
            raise InputError(f"{self.path}: has not finished; `stdask info` shows how far it is")
        return open_any(self.path)

    def doubt(self) -> str | None:
        return None if self.result().attrs["converged"] else "is not converged"

    def frame_count(self) -> int:
        return self.result()[f"{self.label}_energy"].shape[0]

    def frames(self, numbers: range, file: ExportFile) -> Iterator[Atoms]:
        store, label = self.result(), self.label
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
