"""The atoms' occupation matrices n = Σ f ⟨p|ψ⟩⟨ψ|p⟩, as in DFT+U, and their potential Σ |p⟩ v ⟨p|.

The functions p of each shell are further projectors of their species, without a fixed strength. So
they are columns of B = ⟨φ|β⟩, and the forces on all projectors are found together.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.orbitals.kpoints import FilledBands, KPoint
from stdask.parallel.lazy import Lazy
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix, add_separable
from stdask.system.superposition import Sites
from stdask.terms.parts import Potential, Projection, is_on_grid

AtomMatrices = Mapping[str, Array]
"""By name, the potential v of occupation matrices: atoms × M × M, padded to the largest shell."""
NO_MATRICES: AtomMatrices = {}


def atom_matrices(potential: Potential, projections: Mapping[str, Projection]) -> Lazy:
    """The matrices that one spin's potential has on the atoms, as `AtomMatrices`."""
    names = tuple(name for name in potential.further_names if not is_on_grid(name))
    if unknown := set(names) - set(projections):
        raise ValueError(f'the atoms have no shells for the part "{min(unknown)}" of the potential')
    if not names:
        return Lazy.holding(NO_MATRICES)
    return Lazy(_by_name, names, [potential.parts[name].gathered() for name in names])


def difference(matrices: AtomMatrices, earlier: AtomMatrices) -> AtomMatrices:
    return {name: matrices[name] - earlier[name] for name in matrices}


@dataclass(frozen=True, eq=False)
class ShellColumns:
    """Which projectors are the atomic shells on which occupation matrices are defined.

    The methods take dense `overlaps`, which have a column for each projector of the `sites`.
    """

    projector_counts: Array
    """How many projectors an atom of each species has, with the shells."""
    places: Mapping[str, Sequence[Array]]
    """By name and species, the indices of the shell's functions among an atom's projectors."""

    def degrees(self, name: str) -> Array:
        """The l of each species' shell, or −1 if it has none."""
        return np.array([(len(places) - 1) // 2 for places in self.places[name]])

    def add_operator(
        self, square: Array, overlaps: Array, sites: Sites, matrices: AtomMatrices
    ) -> None:
        """Add B v B† to the dense `square`, for B = `overlaps` and the atoms' `matrices` v."""
        for columns, coupled in self._coupled(overlaps, sites, matrices):
            add_separable(square, overlaps[:, columns], coupled)

    def add_at_kpoint(
        self, square: Array, projection: Matrix, kpoint: KPoint, matrices: AtomMatrices
    ) -> None:
        """`add_operator` for all atoms of a periodic cell, whose sparse B is `projection`."""
        overlaps = projection.at(kpoint, single=square.real.dtype == np.float32)
        self.add_operator(square, overlaps, projection.pairs.centres.home, matrices)

    def times_matrices(self, overlaps: Array, sites: Sites, matrices: AtomMatrices) -> Array:
        """`overlaps` times the atoms' `matrices`; zero in the pseudopotentials' own columns."""
        product = np.zeros_like(overlaps)
        for columns, coupled in self._coupled(overlaps, sites, matrices):
            product[:, columns] = coupled
        return product

    def occupations(self, name: str, overlaps: Array, sites: Sites) -> Array:
        """The occupation matrices, sites × M × M, from ⟨ψ|β⟩ √f in a row for each level."""
        size = max(map(len, self.places[name]))
        result = np.zeros((len(sites.kinds), size, size))
        for chosen, columns in self._by_species(name, sites):
            on_shells, width = overlaps[:, columns].swapaxes(0, 1), columns.shape[1]
            result[chosen, :width, :width] = (on_shells.conj().mT @ on_shells).real
        return result

    def cell_occupations(
        self, name: str, projection: Matrix, bands: Iterable[FilledBands]
    ) -> Array:
        """Each atom's occupation matrix in a periodic cell. `projection` is the sparse ⟨φ|β⟩."""
        atoms, size = projection.pairs.centres.home, max(map(len, self.places[name]))
        result = np.zeros((len(atoms.kinds), size, size))
        for kpoint, _, vectors in bands:
            result += self.occupations(name, vectors.conj().T @ projection.at(kpoint), atoms)
        return result

    def _coupled(
        self, overlaps: Array, sites: Sites, matrices: AtomMatrices
    ) -> Iterator[tuple[Array, Array]]:
        """By name and species, the shells' columns, and those of `overlaps` times `matrices`."""
        for name, by_atom in matrices.items():
            for chosen, columns in self._by_species(name, sites):
                width = columns.shape[1]
                blocks = by_atom[sites.atoms[chosen], :width, :width].astype(overlaps.dtype)
                yield columns.ravel(), np.hstack(overlaps[:, columns].swapaxes(0, 1) @ blocks)

    def _by_species(self, name: str, sites: Sites) -> Iterator[tuple[Array, Array]]:
        """For each species with a shell, the indices of its sites and the columns of each."""
        starts = np.append(0, np.cumsum(self.projector_counts[sites.kinds]))
        for kind, places in enumerate(self.places[name]):
            if len(places) and len(chosen := np.flatnonzero(sites.kinds == kind)):
                yield chosen, starts[chosen, None] + places


def _by_name(names: Sequence[str], matrices: Sequence[Array]) -> AtomMatrices:
    return dict(zip(names, matrices, strict=True))
