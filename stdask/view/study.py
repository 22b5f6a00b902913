"""What `info` and `export` know of any study of many structures, finished or not."""

from collections.abc import Iterator
from typing import Any

from ase import Atoms
from ase.units import Bohr, Hartree

from stdask.errors import InputError
from stdask.storage.answer_log import AnswerLog, stored_answers
from stdask.storage.answers import Answer
from stdask.storage.output import Output
from stdask.storage.progress import read_progress
from stdask.storage.result import open_any
from stdask.view.frames import attach
from stdask.view.interface import View


class StudyView(View):
    """The view of a study's progress while it is unfinished, and else of its result."""

    def facts(self) -> dict[str, Any]:
        """The progress, which has the key "updated", or else the result's attributes."""
        if progress := read_progress(self.path):
            return progress | {"converged": False, "earlier_result": Output(self.path).exists()}
        facts = open_any(self.path).attrs
        return {"state": "converged" if facts["converged"] else "unconverged", **facts}

    def answers(self) -> Iterator[Answer]:
        """All structures that have been solved so far, by round and index."""
        log = AnswerLog.at(Output(self.path).work) if read_progress(self.path) else None
        answers = stored_answers(open_any(self.path)) if log is None else log
        return (answer for answer in answers if answer.round >= 0)

    def result(self) -> Any:
        """The Zarr group of the result. That of an earlier run must not pass for this run's."""
        if read_progress(self.path):
            raise InputError(f"{self.path}: has not finished; `stdask info` shows how far it is")
        return open_any(self.path)

    def doubt(self) -> str | None:
        return "is unfinished" if read_progress(self.path) else super().doubt()


def atoms_of(answer: Answer) -> Atoms:
    """A converged structure in Å and eV, with its results under the calculator's names."""
    atoms = Atoms(answer.numbers, answer.positions * Bohr, cell=answer.cell * Bohr, pbc=answer.pbc)
    atoms.info = {"charge": answer.charge} if answer.charge else {}
    energies = ase_energies(answer.zero_smearing_energy, answer.energy)
    attach(atoms, energies, answer.forces, answer.stress)
    if answer.moments is not None:
        atoms.calc.results |= {"magmom": answer.magnetization, "magmoms": answer.moments}
    return atoms


def ase_energies(zero_smearing_energy: float, free_energy: float) -> dict[str, Any]:
    return {"energy": zero_smearing_energy * Hartree, "free_energy": free_energy * Hartree}
