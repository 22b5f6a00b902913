"""A fragment's interior, or core, and the cluster of functions in which its levels are solved."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array, Region
from stdask.bases.basis import Basis
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.atomic_orbitals.clusters.selection import Selection, dense, fill
from stdask.solvers.kohn_sham.atomic_orbitals.matrices import on_grid
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.blocks import EDGE, Chunk
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import Shapes
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.integrals import Integrals, Tables, tables_of
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix, Piece
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.pairs import Centres, Pairs
from stdask.system.grid import Grid
from stdask.system.superposition import Sites

# Up to a halo of so many bohr, a cluster has a weakly occupied shell only if it reaches the core.
_LEAN_HALO = 9.0
# The sweeps of `distances_from`, which then errs by a thousandth of a bohr in a cell of 60°.
_SWEEPS = 12


def shell_halos(basis: Basis, halo: float) -> list[float]:
    """For each shell, how many bohr from a fragment's core its atom may lie to join the cluster.

    The outer halo only has to close the bonds of the inner, for which the occupied shells serve.
    """
    beyond = max(halo - _LEAN_HALO, 0)
    return [
        max(shell.radius, min(shell.radius + beyond, halo) if shell.is_weak else halo)
        for shell in basis.shells
    ]


@dataclass(frozen=True, eq=False)
class SharedByClusters:
    """The atoms, bases, tables and halo that are the same for all molecular fragments."""

    centres: Centres
    bases: Sequence[Basis]
    tables: Tables
    valences: Array
    """The valence electrons of each species."""
    halo: float

    @classmethod
    def of(cls, fermions: Fermions, bases: tuple[Basis, ...], halo: float) -> "SharedByClusters":
        grid, ions = fermions.grid, fermions.ions
        assert ions
        tables = tables_of(bases, ions.species, fermions.projections)
        reach = 2 * tables.orbitals.radii.max() + tables.projectors.radii.max()
        centres = Centres.of(ions, grid, reach + EDGE * grid.spacing.sum())
        valences = np.array([species.valence for species in ions.species])
        return cls(centres, bases, tables, valences, halo)

    def integrals(self, rows: Sites, nearby: Sites) -> Integrals:
        """The rows of T, S and B for the sites `rows`, with columns for the `nearby` sites."""
        pairs, reached = (
            Pairs.among(self.centres, (rows, nearby), self.tables.orbitals, columns)
            for columns in (self.tables.orbitals, self.tables.projectors)
        )
        return Integrals.on(pairs, reached, self.tables)

    def apart(
        self, sites: Sites, region: Region, chosen: Array, points: Array | None = None
    ) -> tuple[Chunk, Selection]:
        """A region's `Chunk` and the chosen functions, with each periodic image as its own atom.

        If only some `points` are flagged, the chunk lacks the blocks that have none of them.
        """
        sites = Sites(sites.coordinates, sites.kinds, np.arange(len(sites.kinds)))
        local = Centres(self.centres.grid, sites, self.centres.species_count, (0, 0, 0))
        chunk = Chunk.of(sites, region, local, self.bases, points)
        return chunk, Selection.of(local, sites, self.tables.orbitals, chosen)

    def own_integrals(self, nearby: Sites, region: Region) -> Integrals | None:
        """The rows of T, S and B for the atoms that lie in `region`, or None if there are none."""
        is_own = _lie_in(region, nearby, self.centres.grid)
        return self.integrals(nearby[is_own], nearby) if is_own.any() else None

    @property
    def radius(self) -> float:
        return float(self.tables.orbitals.radii.max())

    @property
    def cluster_reach(self) -> float:
        """The distance in bohr from a fragment's core to the farthest atom of its cluster."""
        return max(self.halo, self.radius)

    @property
    def site_reach(self) -> float:
        """The bohr from a core to the farthest site whose projectors its cluster meets."""
        return self.cluster_reach + (self.radius + float(self.tables.projectors.radii.max()))


@dataclass(frozen=True, eq=False)
class Cluster:
    """A molecular fragment: the atomic orbitals around one region of the grid, its core."""

    sites: Sites
    """First the core's own atoms, then the others that reach the core, and then the rest."""
    own_count: int
    functions: Selection
    own_functions: Selection
    inner_functions: Selection
    """The functions of the sites that reach the core."""
    local_functions: Selection
    """The `inner_functions` again, selected by the pair keys of `chunk`."""
    projector_sites: Sites
    chunk: Chunk
    """The core's points in blocks. Each image is an atom there, with coefficients of its own."""
    keys: Array
    """The whole system's key for each pair of `chunk`."""
    core_overlap: Piece
    """∫ φ_i φ_j over the core."""
    electrons: float
    """The electrons of the cluster's neutral atoms."""

    @classmethod
    def of(
        cls, nearby: Sites, region: Region, shared: SharedByClusters, shapes: Shapes
    ) -> "Cluster | None":
        """The cluster whose core is the grid's `region`, or None if no atom reaches that."""
        centres, extent, grid = shared.centres, shared.tables.orbitals, shared.centres.grid
        distances = distances_from(region, nearby, grid)
        is_own, is_inner = _lie_in(region, nearby, grid), distances < extent.radii[nearby.kinds]
        if not is_inner.any():
            return None
        halos = [basis.by_function(shell_halos(basis, shared.halo)) for basis in shared.bases]
        order = np.lexsort((nearby.atoms, ~is_inner, ~is_own))
        order = order[distances[order] < np.take(list(map(max, halos)), nearby.kinds[order])]
        sites, in_core, inner = (nearby[order[:n]] for n in (None, is_own.sum(), is_inner.sum()))
        chosen = np.concatenate([distances[site] < halos[nearby.kinds[site]] for site in order])

        chunk, local_functions = shared.apart(inner, region, chosen)
        first, second, _ = chunk.pairs.members
        inner_functions = Selection.of(centres, inner, extent, chosen)
        ones = np.ones([part.stop - part.start for part in region])
        return cls(
            sites,
            len(in_core.kinds),
            Selection.of(centres, sites, extent, chosen),
            Selection.of(centres, in_core, extent, chosen),
            inner_functions,
            local_functions,
            nearby[distances < shared.site_reach],
            chunk,
            inner_functions.first_keys[first] + inner_functions.second_keys[second],
            on_grid.potential_matrix(chunk, ones, shapes).piece(shapes.dtype),
            float(shared.valences[sites.kinds].sum()),
        )

    def core_weights(self, vectors: Array) -> Array:
        """∫ ψ² over the cluster's core, for the orbital in each column of `vectors`."""
        inner = vectors[: self.inner_functions.size]
        overlap = dense(self.core_overlap, self.local_functions, self.local_functions)
        return np.einsum("in,in->n", inner, overlap @ inner, dtype=float)

    def on_chunk(self, square: Array) -> Matrix:
        """A dense matrix among the `inner_functions`, as a sparse one on the pairs of `chunk`."""
        return fill(self.chunk.pairs, square, self.local_functions, self.local_functions)


def distances_from(region: Region, sites: Sites, grid: Grid) -> Array:
    """The distance in bohr from each site to the nearest point of a region of the grid."""
    metric, places = grid.steps @ grid.steps.T, sites.coordinates
    nearest = places.clip([part.start for part in region], [part.stop for part in region])
    for _ in range(0 if grid.orthogonal else _SWEEPS):
        for axis, part in enumerate(region):
            step = (places - nearest) @ metric[axis] / metric[axis, axis]
            nearest[:, axis] = np.clip(nearest[:, axis] + step, part.start, part.stop)
    return np.linalg.norm((places - nearest) @ grid.steps, axis=1)


def _lie_in(region: Region, sites: Sites, grid: Grid) -> Array:
    places = grid.onto_box(sites.coordinates)
    starts, stops = np.transpose([(part.start, part.stop) for part in region])
    return ((starts <= places) & (places < stops)).all(axis=1)
