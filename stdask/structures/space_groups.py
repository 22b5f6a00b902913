"""The settings of the space groups by name, number and Hall symbol, from gemmi's tables."""

import re
from typing import Any

import numpy as np

from stdask.errors import InputError
from stdask.structures.symmetry import Operations, as_set

SpaceGroup = Any
"""A gemmi.SpaceGroup, which is one setting."""

# S and Z are the ICSD's marks for the first and the second origin.
_SUFFIX = re.compile(r"(?i)(?:\s*:\s*|\s*\(?origin(?: choice)?\s*)([12])\)?$|[\s:]*([HRSZ])[RS]?$")


def settings_of(number: int) -> list[SpaceGroup]:
    """The standard setting comes first."""
    import gemmi

    return [group for group in gemmi.spacegroup_table() if group.number == number]


def named(name: str) -> list[SpaceGroup]:
    """The settings that a Hermann–Mauguin symbol may stand for, the usual one first."""
    import gemmi

    name = re.sub(r"(?i)[({]?\b([hr])(exagonal|hombohedral) (axes|setting)[)}]?", r"\1", name)
    suffix = _SUFFIX.search(name)
    choice = (suffix[1] or suffix[2]).upper().translate(str.maketrans("SZ", "12")) if suffix else ""
    symbol = name[: suffix.start()] if suffix else name
    symbol = re.sub(r"[(){}$~]|(?<=\d)_(?=\d)", "", symbol).replace("_", " ").strip()
    group = gemmi.find_spacegroup_by_name(symbol) or gemmi.find_spacegroup_by_name(_short(symbol))
    found = [one for one in settings_of(group.number) if one.hm == group.hm] if group else []
    if not group or 3 <= group.number <= 15:
        # A short monoclinic symbol does not say which axis is unique.
        found += [
            one
            for one in gemmi.spacegroup_table()
            if 3 <= one.number <= 15
            and one not in found
            and re.sub(" 1(?!\\S)| ", "", one.hm).lower() == symbol.replace(" ", "").lower()
        ]
    return [one for one in found if one.ext == choice] or found


def _short(symbol: str) -> str:
    """P n m a for P 21/n 21/m 21/a, and P 4/m m m for P 4/m 2/m 2/m."""
    lattice, *axes = symbol.split() or [""]
    principal = len(axes) == 3 and axes[0][0] in "46" and "3" not in axes[1]
    short = [axis if principal and not i else axis.split("/")[-1] for i, axis in enumerate(axes)]
    return " ".join([lattice, *short]) if len(axes) > 1 else symbol


def of_hall(symbol: str) -> Operations:
    import gemmi

    try:
        operations = gemmi.symops_from_hall(symbol.replace("_", " ").replace(";", " "))
    except (RuntimeError, ValueError):
        raise InputError(f"{symbol!r} is not a Hall symbol; list the symmetry operations") from None
    group = gemmi.find_spacegroup_by_ops(operations)
    return operations_of(group) if group else _arrays(operations)


def operations_of(group: SpaceGroup) -> Operations:
    """In ASE's order where it has the setting, so that the atoms come in the order it gives."""
    from ase.spacegroup import Spacegroup

    operations = _arrays(group.operations())
    rotations, shifts = zip(
        *Spacegroup(group.number, 2 if group.ext in "2R" else 1).get_symop(), strict=True
    )
    ordered = np.array(rotations), np.array(shifts)
    return ordered if as_set(ordered) == as_set(operations) else operations


def _arrays(operations: Any) -> Operations:
    matrices = np.array([one.float_seitz() for one in operations])
    return matrices[:, :3, :3], matrices[:, :3, 3]
