"""What makes atoms unfit for a calculation. Messages count the atoms from 1, as files do."""

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.geometry import minkowski_reduce
from ase.units import Bohr

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.limits import check_atom_count
from stdask.input.md import HOT

# The least distance of two atoms, in ångström. The shortest bond, that of H2, is 0.74.
CLOSEST_APPROACH = 0.25
# Hot nuclei may come closer, until their repulsion has grown by this many k_B T. Fewer than one
# collision in 10¹⁵ has so much energy.
_HARDEST_COLLISION = 40
_FARTHEST = 1e8
# Files round an occupancy to two decimals or more.
_OCCUPANCY_ROUNDING = 0.004


def check_atoms(atoms: Atoms) -> None:
    """Refuse atoms for every fault that does not depend on the boundary."""
    if len(atoms) == 0:
        raise InputError("has no atoms")
    check_atom_count(len(atoms), "the structure")
    unknown = (atoms.numbers < 1) | (atoms.numbers >= len(chemical_symbols))
    if unknown.any():
        raise InputError(
            f"atom {unknown.argmax() + 1} is a dummy atom (X), not an element; remove or name it"
        )
    check_positions(atoms)
    if not (np.abs(atoms.cell.array) < _FARTHEST).all():
        raise InputError(f"the cell has a NaN, infinite or absurd entry: {atoms.cell.tolist()}")
    check_occupancies(atoms)


def check_positions(atoms: Atoms) -> None:
    lost = ~(np.abs(atoms.positions) < _FARTHEST).all(axis=1)
    if lost.any():
        index = int(lost.argmax())
        raise InputError(
            f"{atom_name(atoms.numbers, index)} has a NaN, infinite or absurd position: "
            f"{atoms.positions[index].tolist()}"
        )


def atom_name(numbers: Array, index: int) -> str:
    return f"atom {index + 1} ({chemical_symbols[numbers[index]]})"


def check_occupancies(atoms: Atoms) -> None:
    remedy = "partial occupancies cannot be computed, so make an ordered cell"
    # ASE keeps a CIF's occupancies by site, and puts the main species on each.
    sites = atoms.info.get("occupancy")
    for site in sites.values() if isinstance(sites, dict) else ():
        # A CIF has "." or "?" for the default, which is 1.
        shares = {name: 1 if share in (".", "?") else float(share) for name, share in site.items()}
        if len(shares) > 1 or not abs(sum(shares.values()) - 1) < _OCCUPANCY_ROUNDING:
            listed = ", ".join(f"{name} {share:g}" for name, share in shares.items())
            raise InputError(f"a site has the occupancy {listed}; {remedy}")
    shares_by_atom = atoms.arrays.get("occupancy")
    # Many programs fill a PDB's occupancy column with zeros, to say that they have none.
    if shares_by_atom is not None and shares_by_atom.any():
        partial = ~(np.abs(shares_by_atom - 1) < _OCCUPANCY_ROUNDING)
        if partial.any():
            index = int(partial.argmax())
            name = atom_name(atoms.numbers, index)
            raise InputError(f"{name} has the occupancy {shares_by_atom[index]:g}; {remedy}")


def check_cell(cell: Array) -> None:
    """Refuse a cell whose rows, the periodic vectors, are linearly dependent."""
    if np.linalg.svd(cell, compute_uv=False).min() <= 1e-7 * np.abs(cell).max():
        raise InputError(f"the cell is degenerate, with no volume: {cell.tolist()}")


def closest_approach(numbers: Array, temperature: float) -> float:
    """The least distance of two such atoms in ångström, where their k_B T is so many hartree."""
    if temperature <= HOT:
        return CLOSEST_APPROACH
    per_bohr = _HARDEST_COLLISION * temperature / float(numbers.min()) ** 2
    return 1 / (1 / CLOSEST_APPROACH + per_bohr / Bohr)


def check_overlaps(
    numbers: Array, positions: Array, cell: Array | None, temperature: float = 0.0
) -> None:
    """Refuse atoms that lie on one another, or, given a cell, on one another's images."""
    owners, least = np.arange(len(positions)), closest_approach(numbers, temperature)
    if cell is not None:
        cell = np.asarray(minkowski_reduce(cell)[0])
        shortest = np.linalg.norm(cell, axis=1).min()
        if shortest < CLOSEST_APPROACH:
            raise InputError(
                f"every atom overlaps its own periodic image, {shortest:.3g} Å away; check the cell"
            )
        positions, owners = with_images(positions, cell, least)
    pair = _close_pair(positions, least)
    if pair is not None:
        first, second = sorted(owners[list(pair)])
        distance = np.linalg.norm(positions[pair[0]] - positions[pair[1]])
        raise InputError(
            f"{atom_name(numbers, first)} and {atom_name(numbers, second)} overlap: they"
            f"{'' if cell is None else ' or their periodic images'} are {distance:.3g} Å apart, "
            f"and the least allowed is {least:.2g} Å"
        )


def with_images(positions: Array, cell: Array, reach: float) -> tuple[Array, Array]:
    """The atoms wrapped into the cell, then their images within `reach` beyond its far faces.

    Every periodic pair within reach is a plain pair of these points. Also gives each one's atom.
    """
    inverse = np.linalg.inv(cell)
    fractions = positions @ inverse % 1
    owners = np.arange(len(positions))
    for axis, margin in enumerate(reach * np.linalg.norm(inverse, axis=0)):
        shifts = range(1, int(margin) + 2)
        near = [np.flatnonzero(fractions[:, axis] + shift <= 1 + margin) for shift in shifts]
        images = [fractions[i] + n * np.eye(3)[axis] for n, i in zip(shifts, near, strict=True)]
        fractions = np.concatenate([fractions, *images])
        owners = np.concatenate([owners, *(owners[i] for i in near)])
    return fractions @ cell, owners


def _close_pair(points: Array, reach: float) -> tuple[int, int] | None:
    from scipy.spatial import KDTree

    # A tree cannot split a heap of equal points, and would take quadratic time over it.
    mixed = points @ np.sqrt([2, 3, 5])
    order = np.argsort(mixed, kind="stable")
    ties = np.flatnonzero(np.diff(mixed[order]) == 0)
    equal = ties[(points[order[ties]] == points[order[ties + 1]]).all(axis=1)]
    if equal.size:
        return int(order[equal[0]]), int(order[equal[0] + 1])
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    # In the tree's own order, successive queries touch the same memory.
    distances, neighbours = tree.query(points[tree.indices], k=2, distance_upper_bound=reach)
    closest = distances[:, 1].argmin()
    first, second = neighbours[closest]
    return (int(first), int(second)) if distances[closest, 1] < reach else None
