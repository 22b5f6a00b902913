"""A stored field, reduced to a curve or a plane for drawing. Lengths are in bohr."""

import math
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.system.grid import Grid
from stdask.view.stored import StoredField

_MOST_PIXELS = 1200
_MOST_SAMPLES = 4000


@dataclass(frozen=True, eq=False)
class Curve:
    """A field against one distance: a line cut, or a planar or radial average."""

    distances: Array
    values: Array
    atoms: Array
    """The distances at which there are atoms."""


@dataclass(frozen=True, eq=False)
class Plane:
    """A field on a lattice plane, at Cartesian coordinates within that plane."""

    x: Array
    y: Array
    values: Array
    atoms: Array
    """Rows of x, y and atomic number, for the atoms near the plane."""
    height: float


def center_of(stored: StoredField) -> Array:
    """The atom nearest to the middle of a crystal, or the middle of a molecule or a model."""
    grid, positions = stored.grid, stored.positions
    middle = grid.origin + grid.cell.sum(axis=0) / 2
    if not len(positions):
        return middle
    return nearest_atom(stored, middle) if any(grid.pbc) else positions.mean(axis=0)


def nearest_atom(stored: StoredField, point: Array) -> Array:
    if not len(positions := stored.positions):
        return point
    return positions[np.linalg.norm(positions - point, axis=1).argmin()]


def peak(stored: StoredField) -> Array:
    """The grid point at which the field's absolute value is largest."""
    peaks = []
    for region, block in stored.blocks():
        place = np.unravel_index(np.abs(block).argmax(), block.shape)
        peaks.append((abs(block[place]), np.add(place, [part.start for part in region]).tolist()))
    return stored.grid.origin + max(peaks)[1] @ stored.grid.steps


def plane(stored: StoredField, axis: int | None, through: Array, nearness: float) -> Plane:
    """The slice through a point, spanned by the cell vectors other than `axis` (None in 2D)."""
    grid = stored.grid
    spanning = [index for index in range(grid.dimension) if index != axis]
    first, second = grid.cell[spanning]
    across = second - first * (first @ second) / (first @ first)
    frame = np.array([first / np.linalg.norm(first), across / np.linalg.norm(across)])
    ends = (np.array(grid.shape) - np.logical_not(grid.pbc))[spanning]
    mesh = np.meshgrid(*(np.linspace(0, n, min(n, _MOST_PIXELS) + 1) for n in ends), indexing="ij")
    points = np.tile(_indices(grid, through), (mesh[0].size, 1))
    points[:, spanning] = np.column_stack([part.ravel() for part in mesh])
    x, y = (frame @ (grid.origin + points @ grid.steps).T).reshape(2, *mesh[0].shape)
    values = stored.at(points).reshape(x.shape)
    if axis is None:
        return Plane(x, y, values, np.zeros((0, 3)), 0.0)

    normal = np.linalg.inv(grid.steps)[:, axis] * grid.plane_spacing[axis]
    positions, numbers = _with_images(stored, 1e-6)
    near = np.abs((positions - through) @ normal) < nearness
    atoms = np.column_stack([positions[near] @ frame.T, numbers[near]])
    return Plane(x, y, values, atoms, float(through @ normal))


def line(stored: StoredField, start: Array, end: Array, nearness: float) -> Curve:
    grid, length = stored.grid, float(np.linalg.norm(end - start))
    count = min(math.ceil(4 * length / grid.spacing.min()) + 1, _MOST_SAMPLES)
    values = stored.at(_indices(grid, np.linspace(start, end, count)))
    direction, offsets = (end - start) / length, _with_images(stored, 1.0)[0] - start
    along = offsets @ direction
    aside = np.linalg.norm(offsets - np.outer(along, direction), axis=1)
    near = (aside < nearness) & (np.abs(along - length / 2) < length / 2 + 1e-6)
    return Curve(np.linspace(0, length, count), values, along[near])


def planar_average(stored: StoredField, axis: int) -> Curve:
    """The field's mean over each lattice plane across `axis`, against the plane's height."""
    grid = stored.grid
    sums, others = np.zeros(grid.shape[axis]), tuple(np.delete(range(grid.dimension), axis))
    for region, block in stored.blocks():
        sums[region[axis]] += block.sum(axis=others)
    start, step = -_indices(grid, 0 * grid.origin)[axis], grid.plane_spacing[axis]
    atoms = _indices(grid, stored.positions)[:, axis]
    heights = (start + np.arange(len(sums))) * step
    return Curve(heights, sums * len(sums) / grid.size, (start + atoms) * step)


def radial_average(stored: StoredField, center: Array) -> Curve:
    """The field's mean over shells around `center`, as far as the box or one period holds them."""
    grid, middle = stored.grid, _indices(stored.grid, center)
    shape, width = np.array(grid.shape), grid.spacing.max() / 2
    room = np.where(grid.pbc, shape / 2, np.minimum(middle, shape - 1 - middle))
    shells = max(int((room * grid.plane_spacing).min() / width), 1)

    def distances(offsets: list[Array]) -> Array:
        axes = zip(offsets, shape, grid.pbc, strict=True)
        offsets = [o - n * np.round(o / n) if periodic else o for o, n, periodic in axes]
        squares = (sum(map(np.multiply, column, offsets)) ** 2 for column in grid.steps.T)
        return np.sqrt(sum(squares))

    sums = np.zeros((3, shells + 1))
    for region, block in stored.blocks():
        offsets = [np.arange(s.start, s.stop) - m for s, m in zip(region, middle, strict=True)]
        radii = distances(list(np.ix_(*offsets))).ravel()
        shell = np.minimum(radii / width, shells).astype(np.intp)
        sums += [np.bincount(shell, w, shells + 1) for w in (None, radii, block.ravel())]
    counts, radii, totals = sums[:, :-1][:, sums[0, :-1] > 0]
    atoms = distances(list((_indices(grid, stored.positions) - middle).T))
    return Curve(radii / counts, totals / counts, atoms[atoms < shells * width])


def _indices(grid: Grid, points: Array) -> Array:
    return (points - grid.origin) @ np.linalg.inv(grid.steps)


def _with_images(stored: StoredField, margin: float) -> tuple[Array, Array]:
    """The positions and numbers of the atoms, and of their images within `margin` cells."""
    grid, numbers = stored.grid, stored.numbers
    fractions = _indices(grid, stored.positions) / grid.shape
    # Rattled atoms just across a face still show on this side of it.
    reach = np.maximum(0.5 / (grid.plane_spacing * grid.shape), margin * (len(numbers) < 1e5))
    for axis in np.flatnonzero(grid.pbc):
        shift = np.eye(grid.dimension)[axis]
        images = np.concatenate([fractions - shift, fractions, fractions + shift])
        kept = np.abs(images[:, axis] - 0.5) <= 0.5 + reach[axis]
        fractions, numbers = images[kept], np.tile(numbers, 3)[kept]
    return grid.origin + fractions @ grid.cell, numbers
