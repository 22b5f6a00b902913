"""What a person sees of an equation of state: the report of `stdask eos`, and `stdask info`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase.cell import Cell
from ase.units import Bohr, Hartree

from stdask.cli.relax_rows import in_gpa
from stdask.cli.rows import method_row
from stdask.cli.study_report import StudyReport
from stdask.cli.study_rows import closing_rows, progress_rows
from stdask.cli.terminal import Rows, print_rows
from stdask.storage.result import open_any


class EosReport(StudyReport):
    """Prints the set-up, a line for each volume, and the fit."""

    def finished(self, path: Path, computed: bool) -> bool:
        store = open_any(path)
        if not computed and store.attrs["converged"]:
            print("Converged already; nothing to do.")
        columns = {
            "volume / A^3": [f"{v * Bohr**3:.3f}" for v in store["frame_volume"][...]],
            "energy / Ha": [f"{energy:.8f}" for energy in store["frame_energy"][...]],
        }
        if "frame_pressure" in store:
            columns["pressure / GPa"] = [f"{in_gpa(p):.3f}" for p in store["frame_pressure"][...]]
        if "frame_magnetization" in store:
            columns["magnetization"] = [f"{m:z.3f}" for m in store["frame_magnetization"][...]]
        print()
        for row in (columns, *zip(*columns.values(), strict=True)):
            print("".join(f"{entry:>18}" for entry in row))
        print()
        print_rows([("state", _state(store.attrs)), *_fit_rows(store), ("result", str(path))])
        return store.attrs["converged"]


def info_rows(facts: dict[str, Any], path: Path) -> Rows:
    if "updated" in facts:
        return progress_rows(facts)
    return [
        ("state", _state(facts)),
        *((name, text) for name, text in facts["summary"]),
        method_row(facts["settings"]["method"]),
        *_fit_rows(open_any(path)),
        *closing_rows(facts),
    ]


def _state(facts: Mapping[str, Any]) -> str:
    if facts["spin_jump"]:
        return "NOT CONVERGED: the magnetic moment jumps beside the minimum, so no curve fits"
    if not facts["converged"]:
        return "NOT RELAXED; raise eos.max_steps, and continue with --resume"
    if facts["relaxed"]:
        return "fitted, with the atoms and the cell's shape relaxed at each volume"
    return "fitted to the scaled crystal; neither its atoms nor its shape were relaxed"


def _fit_rows(store: Any) -> Rows:
    facts, count = store.attrs, store["atomic_numbers"].shape[0]
    volume, cell = facts["volume"] * Bohr**3, Cell(np.array(facts["cell"]) * Bohr)
    lengths = ", ".join(f"{length:.4f}" for length in cell.lengths())
    angles = ", ".join(f"{angle:.2f}" for angle in cell.angles())
    modulus, slope = in_gpa(facts["bulk_modulus"]), facts["bulk_modulus_derivative"]
    fit = f"Birch-Murnaghan, within {1000 * facts['misfit'] * Hartree / count:.3f} meV per atom"
    rows = [
        ("volume", f"{volume:.3f} A^3, or {volume / count:.3f} per atom"),
        ("best cell", f"{lengths} A, at {angles} degrees"),
        ("bulk modulus", f"{modulus:.1f} GPa, with a pressure derivative of {slope:.2f}"),
        ("fit", fit),
    ]
    if "volume_by_stress" in facts:
        volume, modulus = facts["volume_by_stress"] * Bohr**3, facts["bulk_modulus_by_stress"]
        rows += [("by the stress", f"{volume:.3f} A^3 and {in_gpa(modulus):.1f} GPa")]
    return rows
