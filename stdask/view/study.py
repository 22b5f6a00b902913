"""What `info` and `export` know of any study of many structures, finished or not."""

from collections.abc import Iterator
from typing import Any

from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree

from stdask.storage.answer_log import AnswerLog, stored_answers
from stdask.storage.answers import Answer
from stdask.storage.output import Output
from stdask.storage.progress import read_progress
from stdask.storage.result import open_any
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


def atoms_of(answer: Answer) -> Atoms:
    """A converged structure in Å and eV, with its results under the calculator's names."""
    atoms = Atoms(answer.numbers, answer.positions * Bohr, cell=answer.cell * Bohr, pbc=answer.pbc)
    atoms.info = {"charge": answer.charge} if answer.charge else {}
    results: dict[str, Any] = {
        "energy": answer.zero_smearing_energy * Hartree,
        "free_energy": answer.energy * Hartree,
    }
    if answer.forces is not None:
        results["forces"] = answer.forces * (Hartree / Bohr)
    if answer.stress is not None and atoms.pbc.any():
        results["stress"] = full_3x3_to_voigt_6_stress(answer.stress) * (Hartree / Bohr**3)
    if answer.moments is not None:
        results |= {"magmom": answer.magnetization, "magmoms": answer.moments}
    atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms
