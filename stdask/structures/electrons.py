"""What a structure says of its electrons as a whole: their net charge, and an open shell.

Only the input sets these. They are read so that a run can warn if it contradicts its file.
"""

import numbers
import re

import numpy as np
from ase import Atoms

_CHARGE_KEYS = ("charge", "total_charge", "tot_charge", "net_charge", "chrg")
_CHARGE_COLUMNS = ("initial_charges", "charges", "charge", "formal_charges")
# By key, the value of a closed shell. Some programs mean 2S by "spin", and some 2S + 1.
_CLOSED_SHELLS = {
    **dict.fromkeys(("multiplicity", "spin_multiplicity", "mult", "spin"), 1),
    **dict.fromkeys(("magnetization", "tot_magnetization", "uhf", "unpaired"), 0),
}
_KEY_IN_TEXT = re.compile(
    rf"(?i)\b({'|'.join([*_CHARGE_KEYS, *_CLOSED_SHELLS])})\s*[=:]?\s*([-+]?\d+\.?\d*)(?![\w.])"
)
# What rounded partial charges leave of a neutral system: in all, and for each atom.
_ROUNDING, _ROUNDING_PER_ATOM = 0.01, 1e-5


def net_charge(atoms: Atoms) -> float:
    keys, columns = _numeric_keys(atoms), {**getattr(atoms.calc, "results", {}), **atoms.arrays}
    stated = [keys[key] for key in _CHARGE_KEYS if key in keys]
    for name in _CHARGE_COLUMNS:
        if (column := np.asarray(columns.get(name, 0))).dtype.kind in "fi":
            stated.append(float(column.sum()))
    least = _ROUNDING + _ROUNDING_PER_ATOM * len(atoms)
    return next((charge for charge in stated if abs(charge) > least), 0.0)


def open_shell(atoms: Atoms) -> str:
    """The words in which the structure states one, or nothing."""
    keys = _numeric_keys(atoms)
    stated = (key for key, closed in _CLOSED_SHELLS.items() if abs(keys.get(key, 0)) > closed + 0.1)
    return next((f"{key} = {keys[key]:g}" for key in stated), "")


def keys_in_comment(comment: str, nuclear_charge: int) -> dict[str, float]:
    """Those in free text, where two bare numbers are the charge and the multiplicity."""
    if pair := re.fullmatch(r"\s*([-+]?\d)[\s,]+([1-9])\s*", comment):
        charge, multiplicity = map(int, pair.groups())
        is_possible = (nuclear_charge - charge + multiplicity) % 2
        return {"charge": charge, "multiplicity": multiplicity} if is_possible else {}
    return {key.lower(): float(value) for key, value in _KEY_IN_TEXT.findall(comment)}


def _numeric_keys(atoms: Atoms) -> dict[str, float]:
    return {
        str(key).lower(): float(value)
        for key, value in atoms.info.items()
        if isinstance(value, numbers.Real)
    }
