"""Constraints of ASE: those that fixed coordinates amount to, and those of a repeated cell."""

from collections.abc import Sequence
from copy import deepcopy
from itertools import pairwise, product
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import find_mic

from stdask.arrays import Array
from stdask.errors import InputError


def constraints_of(fixed: Array, axes: Array) -> list[Any]:
    """Constraints for a mask, atoms × 3, of the rows of `axes` along which an atom may not move.

    They project forces at right angles. ASE's FixScaled does not, so in an oblique cell its force
    vanishes beside the minimum.
    """
    from ase.constraints import FixAtoms, FixedLine, FixedPlane

    constraints: list[Any] = []
    for pattern in product((False, True), repeat=3):
        atoms, free = np.flatnonzero((fixed == pattern).all(axis=1)), axes[~np.array(pattern)]
        if not len(atoms) or len(free) == 3:
            continue
        if len(free) == 2:
            constraints.append(FixedPlane(atoms, np.cross(*free)))
        else:
            constraints.append(FixedLine(atoms, free[0]) if len(free) else FixAtoms(atoms))
    return constraints


def with_constraints(atoms: Atoms, constraints: Sequence[Any]) -> Atoms:
    """A bare copy of the atoms, with these constraints in place of their own."""
    copy = Atoms(atoms.numbers, atoms.positions, masses=atoms.get_masses(), pbc=atoms.pbc)
    copy.cell, copy.constraints = atoms.cell, list(constraints)
    return copy


def names_of(constraints: Sequence[Any]) -> str:
    return ", ".join(dict.fromkeys(type(constraint).__name__ for constraint in constraints))


def repeated(unit: Atoms, counts: tuple[int, ...]) -> Atoms:
    """Copies of a cell with its constraints. `Atoms.repeat` knows only those of single atoms."""
    whole = with_constraints(unit, []).repeat(counts)
    for constraint in deepcopy(unit.constraints):
        is_single = len(whole) == len(unit)
        whole.constraints += [constraint] if is_single else _copies(constraint, unit, counts)
    return whole


def _copies(constraint: Any, unit: Atoms, counts: tuple[int, ...]) -> list[Any]:
    from ase import constraints as kinds

    def chains(indices: Sequence[int], nearest: bool = True) -> list[list[int]]:
        return _chains(indices, unit, counts, nearest)

    def targets(entries: Sequence[Any]) -> list[Any]:
        return [[aim, chain] for aim, atoms in entries for chain in chains(atoms, keys["mic"])]

    keys = constraint.todict()["kwargs"]
    match constraint:
        case kinds.FixedPlane() | kinds.FixedLine() | kinds.FixSubsetCom():
            return [constraint.repeat(counts, len(unit))]  # type: ignore[arg-type]
        case kinds.FixCom():
            return [constraint]
        case kinds.FixSymmetry():
            return [kinds.FixSymmetry(**keys | {"atoms": with_constraints(unit, []) * counts})]
        case kinds.FixBondLengths():
            return [kinds.FixBondLengths([bond for pair in keys["pairs"] for bond in chains(pair)])]
        case kinds.FixLinearTriatomic():
            triples = [copy for triple in keys["triples"] for copy in chains(triple)]
            return [kinds.FixLinearTriatomic(triples)]
        case kinds.FixInternals() if not keys["bondcombos"]:
            lists = {key: targets(keys[key]) for key in ("bonds", "angles_deg", "dihedrals_deg")}
            return [kinds.FixInternals(**keys | lists)]
        case kinds.Hookean() if np.ndim(keys["a2"]) == 0:
            pairs = chains(constraint.indices)
            return [kinds.Hookean(a, b, keys["k"], keys["rt"]) for a, b in pairs]
        case kinds.ExternalForce():
            pairs = chains(constraint.indices, nearest=False)
            return [kinds.ExternalForce(a, b, keys["f_ext"]) for a, b in pairs]
    raise InputError(
        f"system.repeat: the structure's {names_of([constraint])} cannot be repeated; repeat the "
        "atoms in ASE, and set the constraint on the result"
    )


def _chains(
    indices: Sequence[int], unit: Atoms, counts: tuple[int, ...], nearest: bool
) -> list[list[int]]:
    """The atoms `indices`, in each copy of a cell. With `nearest`, links go to nearest images."""
    links = np.array([unit.positions[b] - unit.positions[a] for a, b in pairwise(indices)])
    shifts = find_mic(links, unit.cell, unit.pbc & nearest)[0] - links
    crossings = np.rint(unit.cell.scaled_positions(np.cumsum([np.zeros(3), *shifts], axis=0)))
    cells = np.array(list(np.ndindex(counts)))[:, None] + crossings.astype(int)
    copies = np.ravel_multi_index(tuple(np.moveaxis(cells, 2, 0)), counts, mode="wrap")
    return (copies * len(unit) + np.mod(indices, len(unit))).tolist()
