"""Limits far above real use, so that a slip of the finger is refused before it fills the memory."""

import math
from collections.abc import Sequence

from stdask.errors import InputError

MAX_INPUT_BYTES = 2**20
MAX_KEY_PARTS = 32
MAX_STRUCTURE_BYTES = 2**31
MAX_ATOMS = 30_000_000
MAX_NUCLEUS_WIDTH = 15.0
MAX_GRID_POINTS = 10**11
MAX_AXIS_POINTS = 10**7
# Each chunk costs as much to schedule as 100,000 points do to compute.
MAX_TINY_CHUNKS, TINY_CHUNK_POINTS = 2000, 512


def check_atom_count(count: int, key: str) -> None:
    if count > MAX_ATOMS:
        raise InputError(f"{key}: gives {count:,} atoms; the limit is {MAX_ATOMS:,}")


def nucleus_width(width: float) -> float:
    if width > MAX_NUCLEUS_WIDTH:
        raise InputError(f"must be a nucleus's width in bohr, such as 0.3, not {width:g}")
    return width


def check_chunks(shape: Sequence[int], chunk: Sequence[int]) -> None:
    count = math.prod(-(-length // points) for length, points in zip(shape, chunk, strict=False))
    if count > MAX_TINY_CHUNKS and math.prod(chunk) < TINY_CHUNK_POINTS:
        raise InputError(
            f"grid.chunks: {list(chunk)} cuts the grid into {count:,} chunks, too small to be "
            "worth scheduling; it gives the points of a chunk, not the number of chunks. "
            "Leave it out, or give 32 or more along each axis"
        )


def check_grid_size(shape: Sequence[float]) -> None:
    """Refuse a huge grid. `shape` may hold floats, to check a tiny spacing before rounding."""
    counts = [float(min(count, 1e100)) for count in shape]
    if math.prod(counts) > MAX_GRID_POINTS or max(counts) > MAX_AXIS_POINTS:
        raise InputError(
            f"grid: {' × '.join(f'{count:.8g}' for count in map(round, counts))} points are over "
            f"the limit of {MAX_GRID_POINTS:.0e} in all and {MAX_AXIS_POINTS:.0e} along an axis; "
            "check grid.spacing, grid.shape, system.repeat and system.vacuum"
        )
