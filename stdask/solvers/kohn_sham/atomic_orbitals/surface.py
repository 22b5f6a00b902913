"""Which atoms lie at the surface of a slab, a wire or a metal particle. Lengths are in bohr.

Only distances decide, so the choice follows the atoms as they are turned, moved or renumbered.
Adsorbates neither count nor cover an atom. So a slab has the same functions with them as without,
and a molecule the same on the slab as in the gas, and the errors of an adsorption energy cancel.
"""

from itertools import product

import numpy as np
from ase.data import covalent_radii
from ase.units import Bohr

from stdask.arrays import Array
from stdask.pseudopotentials.ions import Ions
from stdask.structures.molecules import bonds_of
from stdask.system.elements import NONMETALS
from stdask.system.grid import Grid
from stdask.system.structure import Structure
from stdask.system.superposition import Sites, sites_by_chunk

# An atom lies at the surface if an empty ball touches its centre, with a radius so many bohr beyond
# its covalent one. No such ball fits into a vacancy, or between the layers of graphite.
_PROBE = 4.0
# A network with this share of hydrogen is a polymer, for which the bases were fitted as they are.
_HYDROGEN_IN_POLYMERS = 0.3


def surface_atoms(ions: Ions, grid: Grid) -> Array:
    """The indices of the atoms at a surface."""
    numbers = ions.numbers
    is_metal, radii = ~ions.among(NONMETALS), covalent_radii[numbers] / Bohr
    structure = Structure(numbers, ions.positions, grid.cell, grid.origin, grid.pbc)
    if (all(grid.pbc) and not structure.vacuum_axes) or (not any(grid.pbc) and not is_metal.any()):
        return np.zeros(0, int)
    home = ions.sites(grid)
    is_host = _is_host(home, grid, numbers, is_metal)
    if not is_host.any():
        return np.zeros(0, int)
    return _exposed(home[is_host], grid, radii + _PROBE)


def _is_host(home: Sites, grid: Grid, numbers: Array, is_metal: Array) -> Array:
    """Whether each atom is a metal in an endless solid or a metal particle, or in a network."""
    # Open axes are made so long that no bond crosses them.
    lattice, is_hydrogen = Bohr * grid.cell * np.where(grid.pbc, 1, 3)[:, None], numbers == 1
    bonds, crossings = bonds_of(numbers, Bohr * home.coordinates @ grid.steps, lattice)
    pieces, is_endless = _pieces(len(numbers), bonds, crossings)
    is_particle = (_mean_over(pieces, is_metal) > 0.5) & (np.bincount(pieces)[pieces] > 1)
    covalent = ~is_metal[bonds].any(axis=1)
    networks, is_network = _pieces(len(numbers), bonds[covalent], crossings[covalent])
    is_network &= ~is_hydrogen & (_mean_over(networks, is_hydrogen) < _HYDROGEN_IN_POLYMERS)
    return np.where(is_metal, is_endless | is_particle, is_network)


def _pieces(count: int, bonds: Array, crossings: Array) -> tuple[Array, Array]:
    """For each atom, a number for its bonded piece, and whether that piece is endless.

    In a cell that is doubled along each axis, an endless piece joins copies of the same atom.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    copies, flips = np.arange(8)[:, None], crossings % 2 @ [1, 2, 4]
    starts, ends = (8 * bonds[:, 0] + copies).ravel(), (8 * bonds[:, 1] + (copies ^ flips)).ravel()
    graph = coo_array((np.ones(len(starts), bool), (starts, ends)), shape=(8 * count,) * 2)
    labels = connected_components(graph, directed=False)[1].reshape(count, 8)
    return labels.min(axis=1), (labels[:, 1:] == labels[:, :1]).any(axis=1)


def _mean_over(pieces: Array, values: Array) -> Array:
    """For each atom, the mean of `values` over the bonded piece that it belongs to."""
    return np.bincount(pieces, values)[pieces] / np.bincount(pieces)[pieces]


def _exposed(hosts: Sites, grid: Grid, probes: Array) -> Array:
    """The indices of the `hosts` that an empty ball can touch, whose radius by atom is `probes`.

    The largest empty balls at an atom are those around the Delaunay tetrahedra that it is in.
    """
    from scipy.spatial import Delaunay

    diameter = 2 * probes[hosts.atoms].max()
    [images] = sites_by_chunk(hosts, grid, [[0, points] for points in grid.shape], diameter)
    points = images.coordinates @ grid.steps
    points -= points.mean(axis=0)
    # Corners beyond the reach of any probe give a flat sheet or a chain a volume.
    corners = (np.abs(points).max() + diameter) * np.array(list(product((-1, 1), repeat=3)))
    mesh = Delaunay(np.vstack([points, corners]))
    centres = -mesh.equations[:, :3] / (2 * mesh.paraboloid_scale * mesh.equations[:, 3:4])
    ball_radii = np.linalg.norm(centres - mesh.points[mesh.simplices[:, 0]], axis=1)
    largest = np.zeros(len(mesh.points))
    np.maximum.at(largest, mesh.simplices, ball_radii[:, None])
    home = hosts.coordinates[np.searchsorted(hosts.atoms, images.atoms)]
    is_home = (np.abs(images.coordinates - home) < 0.5).all(axis=1)
    return np.sort(images.atoms[is_home & (largest[: len(points)] > probes[images.atoms])])
