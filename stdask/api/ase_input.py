"""From a calculator's tables and ASE's atoms to a set-up."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import compare_atoms
from ase.units import Bohr

from stdask.errors import InputError
from stdask.input.input_file import load_settings
from stdask.input.settings import JOB_TABLES, Settings
from stdask.job.stepping.warm_start import FARTHEST_STEP
from stdask.setup.moving import MovingSetup
from stdask.structures.checks import check_atoms, check_cell
from stdask.structures.electrons import net_charge, stated_spin

_NOT_FOR_A_CALCULATOR = {
    "structure": "attach the calculator to the atoms instead",
    **dict.fromkeys(("format", "elements", "frame", "as_listed"), "read the file with ase.io.read"),
    "frames": "use stdask.batch",
    "repeat": "use atoms.repeat",
}


def checked_tables(tables: Mapping[str, Any]) -> Settings:
    """The settings, with a stand-in for the atoms."""
    for name in JOB_TABLES:
        if name in tables:
            raise InputError(f"{name}: is not for a calculator; use stdask.{name}, or ASE's tools")
    system = tables.get("system", {})
    if isinstance(system, Mapping):
        for key in system:
            if remedy := _NOT_FOR_A_CALCULATOR.get(str(key).strip().lower()):
                raise InputError(f"system.{key}: is not for a calculator; {remedy}")
        system = {**system, "structure": Atoms()}
    return load_settings({**tables, "system": system})


def settings_for(settings: Settings, atoms: Atoms) -> Settings:
    return settings.with_keys({"system.structure": atoms.copy()})


def changes_between(before: Atoms | None, after: Atoms, tolerance: float = 1e-15) -> list[str]:
    """The changes that ASE finds, and a new charge or spin in `info`, where it does not look."""
    changes = list(compare_atoms(before, after, tolerance))
    if before is not None and before.info.keys() | after.info.keys():
        old, new = (Atoms(info=atoms.info) for atoms in (before, after))
        if (net_charge(old), stated_spin(old)) != (net_charge(new), stated_spin(new)):
            changes.append("info")
    return changes


def followed(setup: MovingSetup, before: Atoms, after: Atoms) -> MovingSetup | None:
    """The set-up moved to the atoms `after`, or None if it has to be made anew for them.

    The set-up's positions may differ from ASE's by cell vectors, so that wrapping is no move.
    """
    structure, changes = setup.structure, set(changes_between(before, after))
    if changes - ({"positions", "cell"} if any(structure.pbc) else {"positions"}):
        return None
    check_atoms(after)
    cell = after.cell.array / Bohr
    if all(structure.pbc):
        check_cell(after.cell.array)
        fractions = after.get_scaled_positions(wrap=False)
        crossings = np.rint(fractions - structure.positions @ np.linalg.inv(structure.cell))
        return setup.moved(after.positions / Bohr - crossings @ cell, cell)
    wrapping = (after.pbc | structure.pbc) & cell.any(axis=1)
    if not wrapping.any():
        return setup.moved(after.positions / Bohr, cell)
    steps = after.positions / Bohr - structure.positions
    crossings = np.rint(steps @ np.linalg.pinv(cell[wrapping]))
    steps -= crossings @ cell[wrapping]
    # After a long step the nearest image may be the wrong one, so molecules are joined anew.
    if np.linalg.norm(steps, axis=1).max() > FARTHEST_STEP:
        return None
    return setup.moved(structure.positions + steps, cell)
