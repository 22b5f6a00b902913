"""The printed rows on an equation of state."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase.cell import Cell
from ase.units import Bohr, Hartree

from stdask.cli.relax_rows import in_gpa
from stdask.cli.terminal import Rows
from stdask.storage.result import open_any


def outcome_rows(facts: Mapping[str, Any], path: Path) -> Rows:
    store = open_any(path)
    return [("state", _state(facts)), *_fit_rows(store), *_scan_rows(store)]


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


def _scan_rows(store: Any) -> Rows:
    """A row for each volume."""
    columns = [
        [f"{volume * Bohr**3:.3f} A^3" for volume in store["frame_volume"][...]],
        [f"{energy:14.8f} Ha" for energy in store["frame_energy"][...]],
    ]
    if "frame_pressure" in store:
        columns += [[f"{in_gpa(value):8.3f} GPa" for value in store["frame_pressure"][...]]]
    if "frame_magnetization" in store:
        columns += [[f"moment {value:z.3f}" for value in store["frame_magnetization"][...]]]
    return [("computed", "  ".join(entries)) for entries in zip(*columns, strict=True)]
