"""The images of a path or the volumes of a curve, as ASE's atoms for an export."""

from collections.abc import Iterator
from typing import Any, ClassVar

from ase import Atoms

from stdask.view.frames import WITH_RESULTS, attach, placer
from stdask.view.interface import ExportFile
from stdask.view.study import StudyView, ase_energies


class SeriesView(StudyView):
    """The view of a study whose result has one row for each structure of a series."""

    label: ClassVar[str]
    """What the names of the rows' variables begin with, as in `image_positions`."""

    def frame_count(self) -> int:
        return self.result()[f"{self.label}_energy"].shape[0]

    def frames(self, numbers: range, file: ExportFile) -> Iterator[Atoms]:
        store, label = self.result(), self.label
        placed = placer(store, file)

        def value(name: str, number: int) -> Any:
            return store[f"{label}_{name}"][number] if f"{label}_{name}" in store else None

        for number in numbers:
            atoms = placed(value("positions", number), value("cell", number))
            if (moments := value("moments", number)) is not None and file.format in WITH_RESULTS:
                atoms.set_initial_magnetic_moments(moments)
            energies = ase_energies(value("zero_smearing_energy", number), value("energy", number))
            attach(atoms, energies, value("forces", number), value("stress", number))
            yield atoms
