"""Tasks that look at orbitals: their shares in the atoms' spheres, and their values on the grid."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array, Region
from stdask.bases.basis import Basis
from stdask.orbitals.dos import LevelAxis
from stdask.orbitals.harmonics import solid_harmonics
from stdask.orbitals.kpoints import KPoint
from stdask.orbitals.spheres import Spheres
from stdask.parallel import cancel
from stdask.pseudopotentials.species import RadialFunction, Species
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.pairs import Centres, Extent, Pairs
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.two_centre import (
    Functions,
    PairTable,
    extent_of,
    wave_numbers,
)
from stdask.system.superposition import Sites

_RADIAL_POINTS = 1024


class SphereTables(NamedTuple):
    """The integrals of the bases' functions with the spheres' projectors."""

    spheres: Spheres
    elements: Array
    """The number of each species' element."""
    table: PairTable
    orbitals: Extent
    projectors: Extent

    def shares(self, overlaps: Array, kinds: Array, weights: Array) -> Array:
        """The spheres' shares by element, though atoms with tails are a species of their own."""
        return self.spheres.shares(overlaps, self.elements[kinds], weights)

    def overlaps(self, centres: Centres, functions: Sites, spheres: Sites) -> Matrix:
        """The sparse ⟨φ|p⟩ of the orbitals on `functions` with the projectors on `spheres`."""
        return self.table.matrix(
            Pairs.among(centres, (functions, spheres), self.orbitals, self.projectors)
        )


@lru_cache(maxsize=2)
def sphere_tables(bases: tuple[Basis, ...], species: tuple[Species, ...]) -> SphereTables:
    symbols = [basis.symbol for basis in bases]
    elements = np.array([symbols.index(symbol) for symbol in symbols])
    q, spheres = wave_numbers(bases), Spheres.of(species[: elements.max() + 1])
    orbitals = [Functions.of_basis(basis, q) for basis in bases]
    projectors = [Functions.of_projectors(spheres.projectors[element], q) for element in elements]
    table = PairTable.of(orbitals, projectors, q, np.ones_like(q))
    return SphereTables(spheres, elements, table, extent_of(orbitals), extent_of(projectors))


@dataclass(frozen=True, eq=False)
class SphereProjection:
    """The projection onto the spheres of a periodic cell's atoms, each of which has a weight."""

    tables: SphereTables
    overlaps: Matrix
    weights: Array

    @classmethod
    def of(cls, centres: Centres, tables: SphereTables, weights: Array) -> "SphereProjection":
        images = centres.with_images(tables.orbitals.radii.max() + tables.projectors.radii.max())
        images = images[weights[images.atoms] > 0]
        return cls(tables, tables.overlaps(centres, centres.home, images), weights)

    def binned(
        self, levels: Iterable[tuple[KPoint, float, Array, Array]], axis: LevelAxis
    ) -> Array:
        """The binned DOS, elements × l × energies, of (k-point, weight, energies, vectors)."""
        kinds, counts = self.overlaps.pairs.centres.home.kinds, self.weights > 0
        columns, bins = np.repeat(counts, self.tables.projectors.sizes[kinds]), np.zeros(())
        for kpoint, weight, energies, vectors in levels:
            cancel.check()
            dense = self.overlaps.at(kpoint, single=True)[:, columns]
            overlaps = vectors.conj().T.astype(dense.dtype) @ dense
            shares = self.tables.shares(overlaps, kinds[counts], self.weights[counts])
            bins = bins + axis.binned(energies[: len(overlaps)], weight * shares)
        return bins


def orbital_values(
    sites: Sites,
    region: Region,
    centres: Centres,
    bases: Sequence[Basis],
    vector: Array,
    kpoint: KPoint,
) -> Array:
    """ψ = Σ c φ exp(ik·R) on a chunk, over the sites that reach it."""
    grid, (starts, stops) = centres.grid, np.transpose([(axis.start, axis.stop) for axis in region])
    by_atom = np.split(vector, np.cumsum([len(bases[kind]) for kind in centres.home.kinds]))
    shifts = np.rint((sites.coordinates - centres.home.coordinates[sites.atoms]) / grid.shape)
    phases, functions = np.exp(2j * np.pi * shifts @ kpoint), list(map(_radial_parts, bases))
    block = np.zeros(stops - starts, complex)
    rows = zip(sites.coordinates, sites.kinds, sites.atoms, phases, strict=True)
    for place, kind, atom, phase in rows:
        cancel.check()
        reach = bases[kind].radius / grid.plane_spacing
        low = np.maximum(np.ceil(place - reach).astype(int), starts)
        high = np.minimum(np.floor(place + reach).astype(int) + 1, stops)
        if (high <= low).any():
            continue
        offsets = np.tensordot(grid.steps.T, (np.indices(high - low).T + low - place).T, 1)
        inside = (distances := np.linalg.norm(offsets, axis=0)) < bases[kind].radius
        offsets, distances = offsets[:, inside], distances[inside]
        values = [solid_harmonics(degree, offsets) * f(distances) for degree, f in functions[kind]]
        part = block[tuple(map(slice, low - starts, high - starts))]
        part[inside] += phase * (by_atom[atom] @ np.concatenate(values))
    return block


def _radial_parts(basis: Basis) -> list[tuple[int, RadialFunction]]:
    """For each shell, its l and f(r)/r^l."""
    radii = np.linspace(0, basis.radius, _RADIAL_POINTS)
    positive = np.maximum(radii, 1e-4)
    return [
        (shell.degree, RadialFunction(radii, shell(positive) / positive**shell.degree))
        for shell in basis.shells
    ]
