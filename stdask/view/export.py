"""A field or a part of it as a cube, XSF or CHGCAR file, written a slab at a time."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, compress
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols
from ase.units import Bohr, Hartree

from stdask.arrays import Array, Region, Shape
from stdask.errors import InputError
from stdask.storage.files import new_file
from stdask.system.grid import Grid
from stdask.view.number_text import number_lines
from stdask.view.stored import StoredField
from stdask.words import by

# About this many grid points are read at a time: 128 MiB.
_SLAB_POINTS = 1 << 24


@dataclass(frozen=True, eq=False)
class GridWindow:
    """The points that an export holds: every nth point of a region of the stored grid."""

    grid: Grid
    """The grid that the exported points form."""
    indices: tuple[range, ...]
    is_whole: bool

    @classmethod
    def of(cls, grid: Grid, region: str | None, stride: int) -> "GridWindow":
        parts = _parse_region(region, grid.shape) if region else [slice(0, n) for n in grid.shape]
        indices = tuple(range(part.start, part.stop, stride) for part in parts)
        is_whole = all(part == slice(0, n) for part, n in zip(parts, grid.shape, strict=True))
        pbc = tuple(periodic and is_whole for periodic in grid.pbc)
        periods = list(compress(grid.shape, pbc))
        if any(n % stride for n in periods):
            fitting = [s for s in range(1, min(grid.shape)) if not any(n % s for n in periods)]
            raise InputError(
                f"--stride {stride} does not divide the periodic grid of {by(grid.shape)} points, "
                f"and would change the cell; these do: {', '.join(map(str, fitting))}"
            )
        shape = tuple(map(len, indices))
        if min(shape) < 2:
            raise InputError(f"--region and --stride leave only {by(shape)} points")
        cell = grid.steps * stride * np.array(shape)[:, None]
        origin = grid.origin + np.array([part.start for part in parts]) @ grid.steps
        return cls(Grid(cell, shape, pbc, origin), indices, is_whole)

    def region(self, axis: int, first: int, stop: int) -> Region:
        """The slices of the stored grid that hold the window's planes `first` to `stop`."""
        chosen = (r[first:stop] if index == axis else r for index, r in enumerate(self.indices))
        return tuple(slice(r.start, r.stop, r.step) for r in chosen)

    def holds(self, positions: Array) -> Array:
        if self.is_whole:
            return np.ones(len(positions), bool)
        fractions = (positions - self.grid.origin) @ np.linalg.inv(self.grid.cell) + 1e-9
        return ((fractions >= 0) & (fractions < 1)).all(axis=1)


def _parse_region(text: str, shape: Shape) -> list[slice]:
    matches = [re.fullmatch(r"\s*([0-9]*)\s*:\s*([0-9]*)\s*", part) for part in text.split(",")]
    if len(matches) != len(shape) or not all(matches):
        raise InputError(f"--region: must be ranges of points such as 0:40,:,10:30, not {text!r}")
    parts = [
        slice(int(match[1] or 0), int(match[2] or length))
        for match, length in zip(filter(None, matches), shape, strict=True)
    ]
    if not all(part.start < part.stop <= n for part, n in zip(parts, shape, strict=True)):
        raise InputError(f"--region: {text} is empty, or beyond the grid of {by(shape)} points")
    return parts


def export_field(stored: StoredField, window: GridWindow, kind: str, path: Path) -> None:
    writer = {"cube": _cube, "xsf": _xsf, "chgcar": _chgcar}[kind]
    with new_file(path) as file:
        file.writelines(writer(stored, window))


def _cube(stored: StoredField, window: GridWindow) -> Iterator[bytes]:
    """A Gaussian cube file: in atomic units, with the last index running fastest."""
    grid, inside = window.grid, window.holds(stored.positions)
    unit = {0: "hartree", 0.5: "bohr^-3/2", 1: "electrons/bohr^3"}[stored.volume_power]
    atoms = np.column_stack([stored.valences, stored.positions])[inside]
    yield _text(f"stdask {stored.name} in {unit}", "OUTER LOOP: X, MIDDLE LOOP: Y, INNER LOOP: Z")
    yield _labelled([len(atoms), *grid.shape], [grid.origin, *grid.steps])
    yield _labelled(stored.numbers[inside], atoms)
    for plane in _planes(stored, window, 0):
        yield number_lines(plane, 6)


def _xsf(stored: StoredField, window: GridWindow) -> Iterator[bytes]:
    """An XSF file: in Å and eV, first index fastest. Periodic axes repeat their first points."""
    grid, inside = window.grid, window.holds(stored.positions)
    atoms = _labelled(stored.numbers[inside], stored.positions[inside] * Bohr)
    if any(grid.pbc):
        yield _text("CRYSTAL", "PRIMVEC", *map(_numbers, grid.cell * Bohr))
        yield _text("PRIMCOORD", f"{inside.sum()} 1") + atoms
    else:
        yield _text("ATOMS") + atoms
    counts = np.array(grid.shape) + grid.pbc
    box = np.array([grid.origin, *(grid.steps * (counts - 1)[:, None])]) * Bohr
    yield _text("BEGIN_BLOCK_DATAGRID_3D", "stdask", f"BEGIN_DATAGRID_3D_{stored.name}")
    yield _text(" ".join(map(str, counts)), *map(_numbers, box))
    scale = Bohr ** (-3 * stored.volume_power) if stored.volume_power else Hartree
    again = [stored.read(window.region(2, 0, 1))[:, :, 0]] if grid.pbc[2] else []
    ends = [(0, int(periodic)) for periodic in grid.pbc[:2]]
    for plane in chain(_planes(stored, window, 2), again):
        yield number_lines(np.pad(plane, ends, "wrap").T * scale, 6)
    yield _text("END_DATAGRID_3D", "END_BLOCK_DATAGRID_3D")


def _chgcar(stored: StoredField, window: GridWindow) -> Iterator[bytes]:
    """VASP's CHGCAR: the density times the cell's volume, or as in LOCPOT a potential in eV."""
    grid, inside = window.grid, window.holds(stored.positions)
    if not inside.any():
        raise InputError("a CHGCAR needs atoms, and there are none here; export a cube or XSF file")
    numbers = stored.numbers[inside]
    # The atoms keep their order, unless VASP's line could not list that many runs of elements.
    interleaved = np.count_nonzero(np.diff(numbers)) >= 20
    order = np.argsort(numbers, kind="stable") if interleaved else np.arange(len(numbers))
    runs = np.split(numbers[order], np.flatnonzero(np.diff(numbers[order])) + 1)
    symbols = " ".join(chemical_symbols[run[0]] for run in runs)
    # The format has no origin, so the atoms move with the box.
    fractions = (stored.positions[inside][order] - grid.origin) @ np.linalg.inv(grid.cell)
    yield _text(symbols, "1.0", *map(_numbers, grid.cell * Bohr), symbols)
    yield _text(" ".join(str(len(run)) for run in runs), "Direct", *map(_numbers, fractions), "")
    yield _text(" ".join(f"{count:4d}" for count in grid.shape))
    scale = grid.volume**stored.volume_power if stored.volume_power else Hartree
    left = np.zeros(0)
    for plane in _planes(stored, window, 2):
        values = np.append(left, plane.T * scale)
        whole_lines, left = np.split(values, [len(values) // 5 * 5])
        yield number_lines(whole_lines[None], 5)
    yield number_lines(left[None], 5)


def _planes(stored: StoredField, window: GridWindow, axis: int) -> Iterator[Array]:
    length = window.grid.shape[axis]
    depth = max(1, _SLAB_POINTS * length // window.grid.size)
    for first in range(0, length, depth):
        slab = np.moveaxis(stored.read(window.region(axis, first, first + depth)), axis, 0)
        yield from map(np.copy, slab)  # a view would keep this slab while the next is read
        del slab


def _numbers(values: Iterable[float]) -> str:
    return "".join(f" {value:19.12f}" for value in values)


def _labelled(labels: Iterable[int], rows: Iterable[Array]) -> bytes:
    return _text(*(f"{n:5d}{_numbers(row)}" for n, row in zip(labels, rows, strict=True)))


def _text(*lines: str) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode()
