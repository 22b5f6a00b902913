"""Each atom's charge, moment and names for an export, worked out if the result lacks them."""

import warnings
from pathlib import Path
from typing import Any

from stdask.arrays import Array
from stdask.errors import InputError, StdaskWarning
from stdask.storage.stores import read_whole
from stdask.system.structure import NAME_KEYS

_READING_KEYS = ("structure", "format", "elements", "frame", "repeat", "boundary", "vacuum")


def charges(store: Any, path: Path) -> Array | None:
    if "charges" in store:
        return read_whole(store["charges"])
    shares = _shares(store, "density", f"{path} has no charges")
    return None if shares is None else read_whole(store["valences"]) - shares


def moments(store: Any, path: Path) -> Array | None:
    if "local_moments" in store:
        return read_whole(store["local_moments"])
    return _shares(store, "spin_density", f"{path} has no magnetic moments")


def names(store: Any) -> dict[str, Array]:
    """The PDB names of atoms and residues: as stored, or else from an unchanged input file."""
    if "charges" in store or "density" not in store:
        return {key: store[key][...] for key in NAME_KEYS if key in store}
    from stdask.input.settings import SystemSettings
    from stdask.input.tables import validate
    from stdask.setup.choices import file_checksum
    from stdask.structures.load import load_structure

    table = store.attrs["settings"]["system"]
    try:
        if file_checksum(Path(table["structure"])) not in store.attrs["checksums"].values():
            return {}
        given = {key: table[key] for key in _READING_KEYS if table.get(key) is not None}
        with warnings.catch_warnings(action="ignore"):  # The run has already given them.
            return dict(load_structure(validate(SystemSettings, given | {"as_listed": True})).names)
    except (InputError, OSError):
        return {}


def _shares(store: Any, field: str, warning: str) -> Array | None:
    from stdask.job.stored import StoredResult

    try:
        return StoredResult.of(store).shares(field)
    except InputError as error:
        warnings.warn(f"{warning}: {error}", StdaskWarning, stacklevel=2)
        return None
