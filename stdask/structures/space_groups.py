"""The settings of the space groups by name, number and Hall symbol, from gemmi's tables."""

import re

import gemmi
import numpy as np

from stdask.errors import InputError
from stdask.structures.symmetry import Operations, as_set

_MONOCLINIC = range(3, 16)
# S and Z are the ICSD's marks for the first and the second origin.
_SUFFIX = re.compile(r"(?i)(?:\s*:\s*|\s*\(?origin(?: choice)?\s*)([12])\)?$|[\s:]*([HRSZ])[RS]?$")


def settings_of(number: int) -> list[gemmi.SpaceGroup]:
    """All settings of a space group, the standard one first."""
    return [group for group in gemmi.spacegroup_table() if group.number == number]


def named(name: str) -> list[gemmi.SpaceGroup]:
    """The settings that a Hermann–Mauguin symbol may stand for, the usual one first."""
    name = re.sub(r"(?i)[({]?\b([hr])(exagonal|hombohedral) (axes|setting)[)}]?", r"\1", name)
    suffix = _SUFFIX.search(name)
    choice = (suffix[1] or suffix[2]).upper().translate(str.maketrans("SZ", "12")) if suffix else ""
    symbol = name[: suffix.start()] if suffix else name
    symbol = re.sub(r"[(){}$~]|(?<=\d)_(?=\d)", "", symbol).replace("_", " ").strip()
    group = gemmi.find_spacegroup_by_name(symbol) or gemmi.find_spacegroup_by_name(_short(symbol))
    table = list(gemmi.spacegroup_table())
    settings = [setting for setting in table if group and setting.hm == group.hm]
    if not group or group.number in _MONOCLINIC:
        # A short monoclinic symbol does not say which axis is unique.
        settings += [
            setting
            for setting in table
            if setting.number in _MONOCLINIC
            and setting not in settings
            and re.sub(" 1(?!\\S)| ", "", setting.hm).lower() == symbol.replace(" ", "").lower()
        ]
    return [setting for setting in settings if setting.ext == choice] or settings


def _short(symbol: str) -> str:
    """The short symbol: P n m a for P 21/n 21/m 21/a, and P 4/m m m for P 4/m 2/m 2/m."""
    lattice, *axes = symbol.split() or [""]
    principal = len(axes) == 3 and axes[0][0] in "46" and "3" not in axes[1]
    short = [axis if principal and not i else axis.split("/")[-1] for i, axis in enumerate(axes)]
    return " ".join([lattice, *short]) if len(axes) > 1 else symbol


def of_hall(symbol: str) -> Operations:
    try:
        operations = gemmi.symops_from_hall(symbol.replace("_", " ").replace(";", " "))
    except (RuntimeError, ValueError):
        raise InputError(f"{symbol!r} is not a Hall symbol; list the symmetry operations") from None
    group = gemmi.find_spacegroup_by_ops(operations)
    return operations_of(group) if group else _arrays(operations)


def operations_of(group: gemmi.SpaceGroup) -> Operations:
    """A group's operations, in ASE's order if ASE has the setting. They order the atoms."""
    from ase.spacegroup import Spacegroup

    operations = _arrays(group.operations())
    in_ase = Spacegroup(group.number, 2 if group.ext in "2R" else 1)
    rotations, shifts = zip(*in_ase.get_symop(), strict=True)
    ordered = np.array(rotations), np.array(shifts)
    return ordered if as_set(ordered) == as_set(operations) else operations


def _arrays(operations: gemmi.GroupOps) -> Operations:
    matrices = np.array([operation.float_seitz() for operation in operations])
    return matrices[:, :3, :3], matrices[:, :3, 3]
