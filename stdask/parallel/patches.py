"""A field as the sum of patches that may overlap, and may wrap round the grid."""

from collections.abc import Sequence

from stdask.arrays import Array, Region, Shape
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.parallel.tiles import Mosaic, Tile, Windows, tiling


def sum_of_patches(layout: Layout, regions: Sequence[Region], patches: Sequence[Lazy]) -> Field:
    """Each chunk adds its pieces in the order of the patches."""
    pieces: list[list[Lazy]] = [[] for _ in range(len(layout))]
    tiles: list[list[Tile]] = [[] for _ in range(len(layout))]
    for region, patch in zip(regions, patches, strict=True):
        for tile in tiling(layout, Windows.single(region), to_windows=False).out_of(0):
            pieces[tile.target].append(patch)
            tiles[tile.target].append(tile)
    shapes = (tuple(part.stop - part.start for part in region) for region in layout.regions)
    chunks = zip(shapes, map(tuple, tiles), pieces, strict=True)
    return Field.of_blocks(layout, [Lazy(_add_patches, *chunk) for chunk in chunks])


def _add_patches(shape: Shape, tiles: Sequence[Tile], patches: list[Array]) -> Array:
    parts = [patch[tile.part or ...] for tile, patch in zip(tiles, patches, strict=True)]
    return Mosaic(shape, [tile.place for tile in tiles], parts).summed()
