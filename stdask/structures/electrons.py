"""What a structure says of its electrons as a whole: their net charge, and their total spin."""

import numbers
import re

import numpy as np
from ase import Atoms

from stdask.system.structure import LEAST_MOMENT, SPIN_KEYS, StatedSpin

_CHARGE_KEYS = ("charge", "total_charge", "tot_charge", "net_charge", "chrg")
_CHARGE_COLUMNS = ("initial_charges", "charges", "charge", "formal_charges")
_KEY_IN_TEXT = re.compile(
    rf"(?i)\b({'|'.join([*_CHARGE_KEYS, *SPIN_KEYS])})\s*[=:]?\s*([-+]?\d+\.?\d*)(?![\w.])"
)
# Rounded partial charges may miss a whole number by the first value, plus the second for each atom.
_ROUNDING, _ROUNDING_PER_ATOM = 0.01, 1e-5


def net_charge(atoms: Atoms) -> float:
    keys, columns = _numeric_keys(atoms), {**getattr(atoms.calc, "results", {}), **atoms.arrays}
    stated = [keys[key] for key in _CHARGE_KEYS if key in keys]
    for name in _CHARGE_COLUMNS:
        if (column := np.asarray(columns.get(name, 0))).dtype.kind in "fi":
            stated.append(float(column.sum()))
    rounding = _ROUNDING + _ROUNDING_PER_ATOM * len(atoms)
    charge = next((charge for charge in stated if rounding < abs(charge) < np.inf), 0.0)
    return float(round(charge)) if abs(charge - round(charge)) <= rounding else charge


def stated_spin(atoms: Atoms) -> StatedSpin | None:
    """The spin that the file states. Zero states none, as many programs write it by default."""
    keys = _numeric_keys(atoms)
    stated = (key for key in SPIN_KEYS if LEAST_MOMENT < abs(keys.get(key, 0)) < np.inf)
    return next((StatedSpin(key, keys[key]) for key in stated), None)


def keys_in_comment(comment: str, nuclear_charge: int) -> dict[str, float]:
    """The charge and spin in free text. Two bare numbers are the charge and the multiplicity."""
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
