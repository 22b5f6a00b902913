"""The printed rows on a path."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ase.units import Hartree

from stdask.cli.relax_rows import in_ev_per_angstrom
from stdask.cli.terminal import Rows
from stdask.storage.result import open_any
from stdask.words import counted


def outcome_rows(facts: Mapping[str, Any], path: Path) -> Rows:
    store = open_any(path)
    energies = store["image_energy"][...] * Hartree
    forward, back = facts["barrier"] * Hartree, facts["reverse_barrier"] * Hartree
    rows = [
        ("state", _state(facts)),
        ("images", f"{', '.join(f'{energy:z.3f}' for energy in energies - energies[0])} eV"),
        ("barrier", f"{forward:.4f} eV at image {facts['top_image']}, and {back:.4f} eV back"),
    ]
    if "image_magnetization" in store:
        moments = ", ".join(f"{moment:z.2f}" for moment in store["image_magnetization"][...])
        rows += [("magnetization", moments)]
    if facts["sidesteps"]:
        rows += [("note", "the first path ran along a ridge, and this one passes beside it")]
    return rows


def _state(facts: Mapping[str, Any]) -> str:
    force = f"a force of {in_ev_per_angstrom(facts['max_force']):.4f} eV/A"
    if facts["converged"]:
        return f"converged in {counted(facts['steps'], 'round')}, to {force}"
    cause = f"the band has {force}" if facts["ends_are_relaxed"] else "the ends are not relaxed"
    return f"NOT CONVERGED: {cause}; raise neb.max_steps, and continue with --resume"
