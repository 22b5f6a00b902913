"""What `info`, `plot` and `export` show of phonons."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms, units

from stdask.errors import InputError
from stdask.storage.files import new_file
from stdask.view.interface import ExportFile, View, refuse_frames
from stdask.view.phonon_units import THZ
from stdask.view.study import StudyView, atoms_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from stdask.view.pictures import Units

# An animation has this many frames, and its farthest atom swings by this many ångström.
_FRAMES, _AMPLITUDE = 24, 0.25
_THERMAL = ("free_energy", "entropy", "heat_capacity")


class PhononsView(StudyView):
    """The view of phonons. Its frames are the displaced supercells."""

    def facts(self) -> dict[str, Any]:
        if "updated" in (facts := super().facts()):
            return facts
        store = self.result()
        temperatures = store["temperature"][...]
        warm = {name: float(np.interp(300, temperatures, store[name][...])) for name in _THERMAL}
        gamma = store["frequencies"][0].tolist()
        return facts | {"gamma_frequencies": gamma, "at_300_kelvin": warm}

    @property
    def pictures(self) -> tuple[str, ...]:
        of_crystal = "path" in self.result().attrs
        return ("bands", "thermal") if of_crystal else ("modes", "thermal")

    def figure(self, picture: str, units: "Units", chosen: slice | None) -> "Figure":
        from stdask.view.phonon_pictures import DRAWINGS

        refuse_frames(chosen, picture)
        return DRAWINGS[picture](self.result())

    def frame_count(self) -> int:
        return sum(answer.round > 0 for answer in self.answers())

    def frames(self, numbers: range, file: ExportFile) -> Iterator[Atoms]:
        displaced = [answer for answer in self.answers() if answer.round > 0]
        return (atoms_of(displaced[number]) for number in numbers)

    def animation(self, mode: int) -> View:
        if not 0 <= mode < (count := self.result()["frequencies"].shape[1]):
            raise InputError(f"--mode: the modes are numbered 0 to {count - 1}, from the lowest")
        return ModeView(self.path, self.kind, mode)

    def export_own_format(self, path: Path, format_name: str | None) -> bool:
        from stdask.job.studies.phonons.harmonic import HarmonicCrystal

        if (format_name or path.suffix[1:].lower()) not in ("yaml", "yml", "phonopy"):
            return False
        phonopy = HarmonicCrystal.stored(self.result()).phonopy()
        with new_file(path) as file:
            file.write(f"{phonopy.to_phonopy_yaml(settings={'force_constants': True})}\n".encode())
        return True


@dataclass(frozen=True)
class ModeView(PhononsView):
    """The view whose frames are one period of a mode at Γ."""

    mode: int

    def frame_count(self) -> int:
        return _FRAMES

    def frames(self, numbers: range, file: ExportFile) -> Iterator[Atoms]:
        store = self.result()
        facts, moves = store.attrs, store["mode_displacements"][self.mode]
        moves = moves * _AMPLITUDE / np.linalg.norm(moves, axis=1).max()
        at_rest = Atoms(store["atomic_numbers"][...], store["positions"][...] * units.Bohr)
        if any(facts["phonon_axes"]):
            at_rest.cell, at_rest.pbc = np.array(facts["cell"]) * units.Bohr, facts["pbc"]
        at_rest.info["frequency_thz"] = float(store["frequencies"][0, self.mode] * THZ.per_hartree)
        for number in numbers:
            atoms = at_rest.copy()
            atoms.positions += np.sin(2 * np.pi * number / _FRAMES) * moves
            yield atoms

    def export_own_format(self, path: Path, format_name: str | None) -> bool:
        return False
