"""Real block-sparse matrices between atoms' functions, and their dense forms at a k-point."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.compiled import compiled
from stdask.orbitals.kpoints import KPoint, is_real
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.pairs import Pairs, SpeciesRun
from stdask.solvers.linear_algebra import single_precision


class Piece(NamedTuple):
    """Some blocks of a sparse matrix, by their pairs' keys. It lacks the atoms, to travel light."""

    keys: Array
    starts: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Matrix:
    """A real matrix with one dense block for each of the `pairs`."""

    pairs: Pairs
    values: Array

    @classmethod
    def zeros(cls, pairs: Pairs) -> "Matrix":
        return cls(pairs, np.zeros(pairs.starts[-1]))

    @classmethod
    def joined(cls, pairs: Pairs, parts: Iterable[Piece]) -> "Matrix":
        """The sum of matrices of any patterns, on these pairs alone."""
        result = cls.zeros(pairs)
        for part in parts:
            _add_blocks(
                result.values, pairs.starts, pairs.find(part.keys), part.values, part.starts
            )
        return result

    def piece(self, dtype: np.dtype | None = None) -> Piece:
        """All blocks as a piece, which shares the values unless their `dtype` changes."""
        return Piece(self.pairs.keys, self.pairs.starts, np.asarray(self.values, dtype))

    def __add__(self, other: "Matrix") -> "Matrix":
        """The sum with a matrix of the same pattern."""
        return Matrix(self.pairs, self.values + other.values)

    def blocks(self) -> Iterator[tuple[SpeciesRun, Array]]:
        """For each pair of species, a view of its blocks as pairs × rows × columns."""
        return ((run, self.values[run.values].reshape(run.shape)) for run in self.pairs.runs)

    def transposed(self) -> "Matrix":
        pairs, turned = self.pairs, np.empty_like(self.values)
        for run, blocks in self.blocks():
            turned[run.values] = blocks.mT.ravel()
        return self.moved(turned, pairs.mirrors)

    def moved(self, values: Array, places: Array) -> "Matrix":
        """A matrix of the same pattern, in which block i of `values` has gone to `places[i]`."""
        result = Matrix.zeros(self.pairs)
        _add_blocks(result.values, self.pairs.starts, places, values, self.pairs.starts)
        return result

    def by_atom(self, other: "Matrix") -> Array:
        """For each atom, Σ A_ij B_ij over its rows i and all j, of this matrix and `other`."""
        sums = np.add.reduceat(self.values * other.values, self.pairs.starts[:-1])
        return np.bincount(self.pairs.members[0], sums, len(self.pairs.centres))

    def at(self, kpoint: KPoint, single: bool = False) -> Array:
        """M(k) = Σ_R M(R) exp(ik·R), real where it can be, and in `single` precision if asked."""
        places, phases = _places(self.pairs), _phases(self.pairs, kpoint)
        dtype = single_precision(phases) if single else phases.dtype
        dense = np.zeros((places[2][-1], places[3][-1]), dtype)
        _add_dense(dense, self.values, self.pairs.starts, phases, *places, True)
        return dense

    def add_from(self, dense: Array, kpoint: KPoint) -> None:
        """Add the dense M(k) to this matrix as Re M(k) exp(−ik·R), in place: `at`'s adjoint."""
        phases, places = _phases(self.pairs, kpoint).conj(), _places(self.pairs)
        dense = np.ascontiguousarray(dense, np.result_type(dense, phases))
        _add_dense(dense, self.values, self.pairs.starts, phases, *places, False)


def add_separable(square: Array, overlaps: Array, coupled: Array) -> None:
    """Add B D B† to `square`, from B = `overlaps` and B D = `coupled`. B should be mostly zero."""
    met = np.flatnonzero(overlaps.any(axis=1))
    _add_at(square, met, coupled[met] @ overlaps[met].conj().T)


def _phases(pairs: Pairs, kpoint: KPoint) -> Array:
    angles = 2 * np.pi * (pairs.members[2] @ np.array(kpoint))
    return np.cos(angles) if is_real(kpoint) else np.exp(1j * angles)


def _places(pairs: Pairs) -> tuple[Array, Array, Array, Array]:
    """Each pair's first and second atom; then where each atom's rows and columns start and end."""
    kinds = pairs.centres.home.kinds
    rows, columns = (
        np.append(0, np.cumsum(side.sizes[kinds])) for side in (pairs.rows, pairs.columns)
    )
    return *pairs.members[:2], rows, columns


@compiled()
def _add_blocks(target: Array, starts: Array, places: Array, source: Array, ends: Array) -> None:
    """Add each block of `source`, which lies between two `ends`, at its place in `target`."""
    for pair, place in enumerate(places):
        if place >= 0:
            block, into = source[ends[pair] : ends[pair + 1]], target[starts[place] :]
            for index in range(len(block)):
                into[index] += block[index]


@compiled(fastmath=True)
def _add_dense(
    dense: Array,
    values: Array,
    starts: Array,
    phases: Array,
    first: Array,
    second: Array,
    rows: Array,
    columns: Array,
    to_dense: bool,
) -> None:
    for pair, phase in enumerate(phases):
        index, left = np.uint64(starts[pair]), np.uint64(columns[second[pair]])
        width = np.uint64(columns[second[pair] + 1]) - left
        for row in range(rows[first[pair]], rows[first[pair] + 1]):
            if to_dense:
                for column in range(width):
                    dense[np.uint64(row), left + column] += phase * values[index + column]
            else:
                for column in range(width):
                    values[index + column] += (phase * dense[np.uint64(row), left + column]).real
            index += width


@compiled(fastmath=True)
def _add_at(square: Array, places: Array, values: Array) -> None:
    for i, row in enumerate(places):
        for j, column in enumerate(places):
            square[np.uint64(row), np.uint64(column)] += values[i, j]
