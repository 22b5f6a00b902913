"""The dispersion energy of the atoms, at linear cost.

A large cell is cut into tiles. Along one axis, E = Σ E(two neighbouring tiles) − Σ E(one tile)
counts once whatever fits into two tiles. The product over the cut axes does so in space.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from ase.data import atomic_numbers

from stdask.arrays import Array, Region
from stdask.parallel import cancel
from stdask.parallel.field import Field, Own
from stdask.parallel.layout import Layout, split_evenly
from stdask.pseudopotentials.ions import Ions
from stdask.system.grid import Grid
from stdask.system.superposition import Sites
from stdask.terms import Derivatives
from stdask.terms.constant import Constant
from stdask.terms.d3 import two_body
from stdask.terms.nearby import nearby_sites
from stdask.terms.parts import Density

MOST_WHOLE = 4000
"""A cell of up to so many atoms is not cut into tiles. They take the library 0.6 GB."""
# The edge, in bohr, of a cube with the volume of the sphere in which the library sums pairs.
_RANGE_CUBE = 97.0
# An axis longer than the second length, in bohr, is cut into three or more tiles near the first.
_TILE, _LONGEST_WHOLE = 25.0, 64.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Dispersion(Constant):
    """The D3 dispersion energy, which depends on the atoms and not on the density."""

    by_tile: Field
    """Each tile's share of the energy, the forces and the stress."""

    @classmethod
    def of(cls, xc: str, ions: Ions, grid: Grid) -> "Dispersion":
        tiles = tiles_of(grid, len(ions))
        numbers = np.array([atomic_numbers[species.symbol] for species in ions.species])
        thickness = grid.plane_spacing * tiles.largest_chunk * np.greater(tiles.counts, 1)
        reach = thickness.max() + 2 * grid.spacing.max()
        sites = nearby_sites(ions, grid, tiles, reach)
        by_tile = Field(tiles, _of_tile, Own.REGION, sites, grid, tiles, numbers, xc)
        return cls(by_tile[0].total(), "dispersion", by_tile=by_tile)

    def derivatives(self, density: Density) -> Derivatives:
        return Derivatives(forces=self.by_tile[1].blocks, stress=[self.by_tile[2].total()])


def tiles_of(grid: Grid, atoms: int) -> Layout:
    heights = grid.plane_spacing * grid.shape * (atoms > MOST_WHOLE)
    counts = [max(3, int(height / _TILE)) if height > _LONGEST_WHOLE else 1 for height in heights]
    return Layout(tuple(map(split_evenly, grid.shape, counts)))


def dispersion_cost(grid: Grid, atoms: int) -> tuple[int, float, float]:
    """The number of tasks, the atom pairs that each sums with images, and the most it holds."""
    tiles = tiles_of(grid, atoms)
    per_tile, cut = atoms / len(tiles), np.greater(tiles.counts, 1)
    heights = grid.plane_spacing * grid.shape
    images = np.prod(np.maximum(_RANGE_CUBE / heights, 1), where=np.logical_and(grid.pbc, ~cut))
    # Along each cut axis there is a window of two tiles and one of one.
    return len(tiles), per_tile**2 * 5 ** cut.sum() * images, per_tile**2 * 4 ** cut.sum()


def _of_tile(
    region: Region, sites: Sites, grid: Grid, tiles: Layout, numbers: Array, xc: str
) -> tuple[float, tuple[Array, Array], Array]:
    """The energy, forces and stress of those windows of tiles that begin at this tile."""
    points, positions = sites.home_points(grid), sites.coordinates @ grid.steps
    pbc = tuple(periodic and n == 1 for periodic, n in zip(grid.pbc, tiles.counts, strict=True))
    energy, forces, virial = 0.0, np.zeros(positions.shape), np.zeros((3, 3))
    is_used = np.zeros(len(positions), bool)
    for choice in product(*map(_windows, region, tiles.edges, grid.pbc)):
        signs, starts, stops = np.transpose(choice)
        inside, sign = ((starts <= points) & (points < stops)).all(axis=1), int(signs.prod())
        if inside.any():
            cancel.check()
            window = two_body(xc, numbers[sites.kinds[inside]], positions[inside], grid.cell, pbc)
            energy, virial = energy + sign * window.energy, virial + sign * window.virial
            forces[inside] += sign * window.forces
            is_used |= inside
    return energy, (sites.atoms[is_used], forces[is_used]), virial / grid.volume


def _windows(part: slice, edges: Sequence[int], periodic: bool) -> Iterator[tuple[int, int, int]]:
    """Along one axis, the sign, first point and end of each window that begins at a tile."""
    is_first, is_last = part.start == 0, part.stop == edges[-1]
    if is_first and is_last:
        yield 1, part.start, part.stop
        return
    if periodic or not is_last:
        following = [*edges, edges[-1] + edges[1]][list(edges).index(part.stop) + 1]
        yield 1, part.start, following
    if periodic or not (is_first or is_last):
        yield -1, part.start, part.stop
