"""The ions that each chunk feels. The driver sorts them into chunks, and neighbours share them."""

from weakref import WeakKeyDictionary

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.field import Field, Own
from stdask.parallel.halo import neighbours
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.parallel.tiles import Mosaic
from stdask.pseudopotentials.ions import Ions
from stdask.system.grid import Grid
from stdask.system.superposition import Sites, sites_by_chunk

# A cache that all terms share, so that the ions are sorted into chunks and sent only once.
_sorted: WeakKeyDictionary[Ions, dict[tuple[Grid, Layout], Field]] = WeakKeyDictionary()


def nearby_sites(ions: Ions, grid: Grid, layout: Layout, radius: float | Array) -> Field:
    """For each chunk, the `Sites` that may lie within `radius` of it, periodic images included."""
    known = _sorted.setdefault(ions, {})
    if (grid, layout) not in known:
        known[grid, layout] = _own_sites(ions.sites(grid), layout)
    tiles = neighbours(known[grid, layout], layout, grid, float(np.max(radius)))
    return Field(layout, _within, tiles, Own.REGION, grid, radius)


def _own_sites(sites: Sites, layout: Layout) -> Field:
    """The sites in each chunk, one block per chunk. Sites outside the grid join the nearest."""
    numbers = np.zeros(len(sites.kinds), np.min_scalar_type(len(layout)))
    for axis, edges in enumerate(layout.edges):
        if len(edges) > 2:
            chunk_of = np.repeat(np.arange(len(edges) - 1, dtype=numbers.dtype), np.diff(edges))
            numbers *= len(edges) - 1
            numbers += chunk_of.take(sites.coordinates[:, axis].astype(np.int32), mode="clip")
    ends = np.cumsum(np.bincount(numbers, minlength=len(layout)))
    parts = np.split(np.argsort(numbers, kind="stable"), ends[:-1])
    points = Layout.regular(layout.counts, [1] * len(layout.counts))
    return Field.of_blocks(points, [Lazy.holding(sites[part]) for part in parts])


def _within(mosaic: Mosaic, region: Region, grid: Grid, radius: float | Array) -> Sites:
    edges = [(part.start, part.stop) for part in region]
    return next(sites_by_chunk(Sites.joined(mosaic.tiles), grid, edges, radius))
