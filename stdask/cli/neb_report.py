"""What a person sees of a path: the report of `stdask neb`, and the rows of `stdask info`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ase.units import Hartree

from stdask.cli.relax_rows import in_ev_per_angstrom
from stdask.cli.rows import method_row
from stdask.cli.study_report import StudyReport
from stdask.cli.study_rows import closing_rows, progress_rows
from stdask.cli.terminal import Rows, print_rows
from stdask.storage.result import open_any
from stdask.words import counted


class NebReport(StudyReport):
    """Prints the set-up, a line for each round, and the barrier."""

    def finished(self, path: Path, computed: bool) -> bool:
        facts = open_any(path).attrs
        if not computed and facts["converged"]:
            print("Converged already; nothing to do.")
        print()
        print_rows([("state", _state(facts)), *_path_rows(path), ("result", str(path))])
        return facts["converged"]


def info_rows(facts: dict[str, Any], path: Path) -> Rows:
    if "updated" in facts:
        return progress_rows(facts)
    return [
        ("state", _state(facts)),
        *((name, text) for name, text in facts["summary"]),
        method_row(facts["settings"]["method"]),
        *_path_rows(path),
        *closing_rows(facts),
    ]


def _state(facts: Mapping[str, Any]) -> str:
    force = f"a force of {in_ev_per_angstrom(facts['max_force']):.4f} eV/A"
    if facts["converged"]:
        return f"converged in {counted(facts['steps'], 'round')}, to {force}"
    cause = f"the band has {force}" if facts["ends_are_relaxed"] else "the ends are not relaxed"
    return f"NOT CONVERGED: {cause}; raise neb.max_steps, and continue with --resume"


def _path_rows(path: Path) -> Rows:
    store = open_any(path)
    facts, energies = store.attrs, store["image_energy"][...] * Hartree
    forward, back = facts["barrier"] * Hartree, facts["reverse_barrier"] * Hartree
    rows = [
        ("images", f"{', '.join(f'{energy:z.3f}' for energy in energies - energies[0])} eV"),
        ("barrier", f"{forward:.4f} eV at image {facts['top_image']}, and {back:.4f} eV back"),
    ]
    if "image_magnetization" in store:
        moments = ", ".join(f"{moment:z.2f}" for moment in store["image_magnetization"][...])
        rows += [("magnetization", moments)]
    if facts["sidesteps"]:
        rows += [("note", "the first path ran along a ridge, and this one passes beside it")]
    return rows
