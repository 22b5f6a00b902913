"""A field as the sum of patches that may overlap, and may wrap round the grid."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy


def sum_of_patches(layout: Layout, regions: Sequence[Region], patches: Sequence[Lazy]) -> Field:
    """Each chunk adds its pieces in the order of the patches."""
    pieces: list[list[Lazy]] = [[] for _ in layout.regions]
    places: list[list[tuple[Region, Region]]] = [[] for _ in layout.regions]
    for region, patch in zip(regions, patches, strict=True):
        axes = [list(_crossings(layout, axis, part)) for axis, part in enumerate(region)]
        for crossing in product(*axes):
            chunks, targets, sources = zip(*crossing, strict=True)
            number = int(np.ravel_multi_index(chunks, layout.counts))
            pieces[number].append(patch)
            places[number].append((targets, sources))
    chunks = zip(layout.regions, map(tuple, places), pieces, strict=True)
    return Field(layout, [Lazy(_add_patches, *chunk) for chunk in chunks])


def _crossings(layout: Layout, axis: int, part: slice) -> list[tuple[int, slice, slice]]:
    """Each chunk that is crossed, with the place in it and in the patch."""
    result, done = [], 0
    for chunk, target in layout.segments(axis, part):
        result.append((chunk, target, slice(done, done := done + target.stop - target.start)))
    return result


def _add_patches(
    region: Region, places: Sequence[tuple[Region, Region]], patches: list[Array]
) -> Array:
    block = np.zeros([part.stop - part.start for part in region])
    for (target, source), patch in zip(places, patches, strict=True):
        block[target] += patch[source]
    return block
