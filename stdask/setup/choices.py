"""What the defaults chose for an input, as data from which a later run makes the same set-up."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from stdask.input.settings import MethodSettings, Settings
from stdask.input.tables import Table, validate
from stdask.setup.setup import Choices, Setup
from stdask.structures.load import load_structure
from stdask.system.boundary import boundary_name
from stdask.system.structure import Structure

# The keys whose values stay while the atoms move. The grid, the box and the k-points may not.
_LASTING_KEYS = {
    "system": ("boundary", "vacuum", "charge", "spin", "magnetization"),
    "method": ("name", "smearing", "occupation", "accuracy", "metal"),
}


def choices_of(setup: Setup, given: Settings) -> Choices:
    """The values that the defaults chose in a set-up that was just resolved from `given`."""
    structure, solvent = setup.structure, setup.interaction.solvent
    keys = {
        f"{table}.{key}": getattr(getattr(setup.settings, table), key)
        for table, names in _LASTING_KEYS.items()
        for key in names
    }
    choices: Choices = {
        "input": _stated_keys(given),
        "keys": keys | {"interaction.xc": setup.interaction.xc},
        "shape": list(setup.grid.shape),
        "method": setup.resolved_method(),
        "method_facts": setup.description.attributes(),
    }
    if structure:
        choices["box"] = {
            "boundary": setup.grid.boundary,
            "cell": structure.cell.tolist(),
            "origin": structure.origin.tolist(),
            "note": structure.note,
        }
    if setup.moments is not None:
        choices["moments"] = setup.moments.tolist()
    if solvent and solvent.atom_radii is not None:
        choices["solvent_radii"] = solvent.atom_radii.tolist()
    return choices


def are_for(choices: Choices, given: Settings) -> bool:
    """Whether stored `Choices` belong to the input `given`, which may spell out some of them."""
    before, now = choices["input"], _stated_keys(given)
    chosen = {f"method.{key}": value for key, value in choices["method"].items()}
    chosen |= {**choices["keys"], "grid.shape": choices["shape"]}
    return before.keys() <= now.keys() and all(
        text in (before.get(key), json.dumps(chosen.get(key))) for key, text in now.items()
    )


def in_chosen_box(settings: Settings, choices: Choices) -> Structure:
    box, system, temperature = choices["box"], settings.system, settings.highest_temperature
    structure = load_structure(system, temperature)
    if boundary_name(structure.pbc) != box["boundary"]:
        system = system.model_copy(update={"boundary": box["boundary"]})
        structure = load_structure(system, temperature)
    cell, origin = np.array(box["cell"]), np.array(box["origin"])
    return replace(structure, cell=cell, origin=origin, note=box["note"])


def method_settings(table: Mapping[str, Any]) -> MethodSettings:
    """The [method] table from a stored `Setup.resolved_method`. The basis is stored elsewhere."""
    keys = {key: table[key] for key in MethodSettings.input_keys() if key in table}
    # A method without a halo stores a halo of zero, which no input may give.
    return validate(MethodSettings, keys | {"basis": None, "halo": keys["halo"] or "auto"})


def file_checksum(path: Path) -> str:
    with path.open("rb") as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()


def _stated_keys(given: Settings) -> dict[str, str]:
    """The given keys that affect the answer, each as JSON in which checksums stand for files."""
    return {
        name: json.dumps(value, default=_portable)
        for table in ("system", "grid", "method", "interaction")
        for key, value in getattr(given, table)
        if (name := f"{table}.{key}") != "grid.chunks" and not given.leaves_open(name)
    }


def _portable(value: object) -> object:
    """A JSON stand-in for a table, a file or atoms. A folder or a function gives only its type."""
    if isinstance(value, Table):
        return dict(value)
    if isinstance(value, Path) and value.is_file():
        return file_checksum(value)
    if isinstance(value, Atoms):
        arrays = (value.cell.array, value.pbc, *value.arrays.values())
        data = b"".join(array.tobytes() for array in arrays) + repr(value.info).encode()
        return "sha256:" + hashlib.sha256(data).hexdigest()
    return type(value).__name__
