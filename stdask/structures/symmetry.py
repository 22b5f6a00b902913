"""From the sites of a crystal and its symmetry operations to all the atoms of its cell."""

import re

import numpy as np
from ase import Atoms

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.limits import check_atom_count
from stdask.structures.reading import Reading

Operations = tuple[Array, Array]
"""The rotations and the translations, which act on fractional coordinates."""

# Images of a site that are within so many ångström differ only by the site's rounding.
_ROUNDING = 0.1
# A site within this share of a cell vector from its special position stays as the file has it.
_EXACT = 1e-3
_TERM = r"(?:[xyz]|[\d.]+(?:/\d+)?)"
_COMPONENT = rf"[+-]?{_TERM}(?:[+-]{_TERM})*"


def parsed(texts: list[str]) -> Operations:
    """Operations such as '-y, x-y, z+1/3'."""
    from ase.spacegroup.spacegroup import parse_sitesym

    plain = [re.sub(r"\s", "", text.lower()).replace("+-", "-") for text in texts]
    for text, triplet in zip(texts, plain, strict=True):
        if not re.fullmatch(",".join([_COMPONENT] * 3), triplet):
            raise InputError(f"{text[:60]!r} is not a symmetry operation such as '-x, y+1/2, z'")
    rotations, shifts = parse_sitesym(plain)
    if not any(np.array_equal(rotation, np.eye(3)) for rotation in rotations):
        return parsed(["x,y,z", *texts])
    return rotations, shifts


def as_set(operations: Operations) -> set[bytes]:
    rotations, shifts = operations
    rows = np.hstack([rotations.reshape(-1, 9), np.rint(shifts * 120) % 120])
    return {row.tobytes() for row in np.rint(rows).astype(int)}


def is_group(operations: Operations) -> bool:
    """Whether the rotations are closed under products, and all have equally many translations."""
    rows = np.array([np.frombuffer(row, dtype=int)[:9] for row in as_set(operations)])
    unique, counts = np.unique(rows.reshape(-1, 3, 3), axis=0, return_counts=True)
    products = {product.tobytes() for product in (unique[:, None] @ unique).reshape(-1, 9)}
    return len(products) == len(unique) and not np.ptp(counts)


def fits(operations: Operations, cell: Array) -> bool:
    """Whether the operations keep the lengths and the angles of the cell."""
    metric, rotations = cell @ cell.T, operations[0]
    scale = np.sqrt(np.outer(metric.diagonal(), metric.diagonal()))
    return bool((np.abs(rotations.mT @ metric @ rotations - metric) < 0.02 * scale).all())


def expanded(
    sites: Array, operations: Operations, cell: Array, reading: Reading
) -> tuple[Array, Array]:
    """The fractional positions of all images of the sites, and the site of each."""
    rotations, shifts = operations
    check_atom_count(len(sites) * len(shifts), "its symmetry")
    orbits, moved = [], 0
    for site in sites:
        images = rotations @ site + shifts
        offsets = _shortest(images - site)
        offsets = offsets[np.linalg.norm(offsets @ cell, axis=1) < _ROUNDING]
        if np.abs(offsets).max(initial=0) > _EXACT * 0.999:
            images, moved = rotations @ (site + offsets.mean(axis=0)) + shifts, moved + 1
        if len(offsets) > 1:
            same = np.linalg.norm(_shortest(images[:, None] - images) @ cell, axis=2) < _ROUNDING
            images = images[~np.tril(same, -1).any(axis=1)]
        orbits.append(images % 1)
    if moved:
        reading.notes.append(f"moved {moved} of {len(sites)} rounded sites onto special positions")
    return np.concatenate(orbits), np.repeat(np.arange(len(sites)), list(map(len, orbits)))


def filled_cell(sites: Atoms, operations: Operations, reading: Reading) -> tuple[Atoms, Array]:
    """All atoms of the cell, and the number of images of each site. A site may repeat another."""
    cell = sites.cell.array
    positions, owners = expanded(sites.get_scaled_positions(wrap=False), operations, cell, reading)
    firsts = _first_equivalents(positions, owners)
    for site in np.flatnonzero(sites.numbers[firsts] != sites.numbers):
        names = sites.symbols[site], sites.symbols[firsts[site]]
        raise InputError(f"site {site + 1} ({names[0]}) and a site of {names[1]} overlap")
    kept = firsts[owners] == owners
    atoms = sites[owners[kept]]
    atoms.positions = positions[kept] @ cell
    return atoms, np.bincount(owners)


def _first_equivalents(positions: Array, owners: Array) -> Array:
    """For each site, the first site that has an image in its place."""
    from scipy.spatial import KDTree

    tree = KDTree(positions % 1 % 1, boxsize=1)
    firsts = positions[np.unique(owners, return_index=True)[1]]
    return np.array([owners[min(near)] for near in tree.query_ball_point(firsts, _EXACT, np.inf)])


def _shortest(offsets: Array) -> Array:
    return offsets - np.rint(offsets)
