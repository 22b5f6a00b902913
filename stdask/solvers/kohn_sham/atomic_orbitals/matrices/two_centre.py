"""Integrals of a function on one atom with a function on another, from tables in their distance.

For functions whose transforms are (−i)^l f(q) Y(q̂), and the second at R from the first,

    I(R) = (2π)⁻³ Σ_L (2L + 1) i^(l − l′ − L) ∫ q² f f′ j_L(qR) dq ∫ Y Y′ P_L(q̂·R̂) dΩ.

The first integral is the table. A Lebedev rule gives the second exactly.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_jn

from stdask.arrays import Array, Shape
from stdask.bases.basis import Basis
from stdask.orbitals.harmonics import bessel_kernel, solid_harmonics
from stdask.parallel.threads import in_blocks
from stdask.pseudopotentials.species import Projector
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.pairs import Extent, Pairs, SpeciesRun
from stdask.system.tables import cubic_lookup

T = TypeVar("T")

# The steps in q, in a table's distances and in a radial integral, in atomic units. The trapezoid
# rule in q is exact while 2π over its step exceeds twice the range of an integral.
_Q_STEP, _DISTANCE_STEP, _RADIAL_STEP = 0.125, 0.02, 0.01
LONGEST_RANGE = math.pi / _Q_STEP
"""In bohr: the greatest sum of two functions' radii for which a table is exact."""
# How far q goes beyond an orbital's shortest primitive, per bohr, to hold its edge's energy too.
_Q_MARGIN = 20.0
_PAIRS_AT_ONCE = 2048
# The step of the differences that give a table's slope, as a share of the table's own step.
_SLOPE_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Functions:
    """The functions of one species. For each l, their transforms f(q) are the rows of an array."""

    transforms: dict[int, Array]
    radius: float

    @classmethod
    def of_basis(cls, basis: Basis, q: Array) -> "Functions":
        radii = np.arange(0, basis.radius + _RADIAL_STEP, _RADIAL_STEP)
        transforms = {
            degree: np.array([shell(radii) for shell in basis.shells if shell.degree == degree])
            @ bessel_kernel(degree, q, radii).T
            for degree in sorted(set(basis.degrees))
        }
        return cls(transforms, basis.radius)

    @classmethod
    def of_projectors(cls, projectors: Sequence[Projector], q: Array) -> "Functions":
        """The functions of some projectors, in the order of `by_function`."""
        rows: dict[int, list[Array]] = {}
        for projector in projectors:
            degree, beta = projector.angular_momentum, projector.beta
            rows.setdefault(degree, []).append(bessel_kernel(degree, q, beta.radii) @ beta.values)
        radius = max((projector.beta.radius for projector in projectors), default=0.0)
        return cls({degree: np.array(rows[degree]) for degree in sorted(rows)}, radius)

    def __len__(self) -> int:
        return sum((2 * degree + 1) * len(rows) for degree, rows in self.transforms.items())

    def parts(self) -> Iterator[tuple[int, Array, slice]]:
        """Each angular momentum l, with its transforms and its slice of the atom's functions."""
        end = 0
        for degree, rows in self.transforms.items():
            yield degree, rows, slice(end, end := end + (2 * degree + 1) * len(rows))


def wave_numbers(bases: Sequence[Basis]) -> Array:
    """The wave numbers q, in 1/bohr, at which all radial functions' transforms are tabulated."""
    shells = (shell for basis in bases for shell in basis.shells)
    shortest = max(len(shell.coefficients) / shell.radius for shell in shells)
    return np.arange(0, math.pi * shortest + _Q_MARGIN, _Q_STEP)


def by_function(projectors: Sequence[Projector]) -> list[Projector]:
    """The projector of each function of an atom. They are ordered by l, and then as given."""
    ordered = sorted(projectors, key=lambda projector: projector.angular_momentum)
    return [projector for projector in ordered for _ in range(2 * projector.angular_momentum + 1)]


def extent_of(functions: Sequence[Functions]) -> Extent:
    return Extent(
        np.array(list(map(len, functions))), np.array([atom.radius for atom in functions])
    )


class _Part(NamedTuple):
    """The tables for the integrals between one atom's functions of one l and another's of l′."""

    rows: slice
    columns: slice
    orders: slice
    """The orders L of the Legendre polynomials that couple the two l."""
    shape: Shape
    """The numbers of radial functions and of m, for the rows and then for the columns."""
    radial: Array
    """Distances × both radial functions × L."""
    angular: Array
    """Lebedev's points × both m: the harmonics' product, times the point's weight."""

    def values(self, places: Array, polynomials: Array) -> Array:
        """The integrals at these places of the table, given P_L by L, pair and Lebedev's point."""
        radial, m, other_radial, other_m = self.shape
        angular = (polynomials[self.orders] @ self.angular).transpose(1, 0, 2)
        blocks = (cubic_lookup(self.radial, places) @ angular).reshape(
            -1, radial, other_radial, m, other_m
        )
        return blocks.swapaxes(2, 3).reshape(-1, radial * m, other_radial * other_m)

    def contracted(self, weights: Array, radial: Array) -> Array:
        """Each P_L's factor in Σ weights · I, by L, pair and point, at these `radial` values."""
        blocks = weights[:, self.rows, self.columns].reshape(-1, *self.shape).swapaxes(2, 3)
        by_m = radial.mT @ blocks.reshape(*radial.shape[:2], -1)
        return by_m.transpose(1, 0, 2) @ self.angular.T


@dataclass(frozen=True, eq=False)
class PairTable:
    """The integrals of one operator, for every two species."""

    parts: dict[tuple[int, int], list[_Part]]
    highest: int
    """The highest order L of a Legendre polynomial in any integral."""

    @classmethod
    def of(
        cls, left: Sequence[Functions], right: Sequence[Functions], q: Array, operator: Array
    ) -> "PairTable":
        """The table of ⟨left|operator|right⟩, for an operator given at each q, such as q²/2."""
        sides = (left, right)
        highest = sum(max(max(atom.transforms, default=0) for atom in side) for side in sides)
        longest = _entries(sum(max(atom.radius for atom in side) for side in sides))
        measure, (points, weights) = operator * q**2 * _Q_STEP / (2 * np.pi) ** 3, _lebedev(highest)

        def parts(first: Functions, second: Functions) -> Iterator[_Part]:
            entries = _entries(first.radius + second.radius)
            for (a, f, rows), (b, g, columns) in product(first.parts(), second.parts()):
                orders, radial = slice(abs(a - b), a + b + 1, 2), []
                integrands = (f[:, None] * g * measure).reshape(-1, len(q)).T
                for order in range(highest + 1)[orders]:
                    factor = (2 * order + 1) * (-1) ** ((a - b - order) // 2)
                    radial.append(factor * _bessel(order, len(q), longest)[:entries] @ integrands)
                angular = solid_harmonics(a, points)[:, None] * solid_harmonics(b, points) * weights
                tables = np.stack(radial, axis=-1), angular.reshape(-1, len(weights)).T
                yield _Part(rows, columns, orders, (len(f), 2 * a + 1, len(g), 2 * b + 1), *tables)

        pairs = product(range(len(left)), range(len(right)))
        return cls({(i, j): list(parts(left[i], right[j])) for i, j in pairs}, highest)

    def matrix(self, pairs: Pairs, threads: int = 1) -> Matrix:
        def fill(parts: list[_Part], blocks: Array, distances: Array, directions: Array) -> None:
            polynomials, places = self._polynomials(directions), distances / _DISTANCE_STEP
            for part in parts:
                blocks[:, part.rows, part.columns] = part.values(places, polynomials)

        _in_batches(fill, self, result := Matrix.zeros(pairs), threads)
        return result

    def gradients(self, weights: Matrix, threads: int = 1) -> Array:
        """For each pair, the derivative of Σ weights · I by the vector between its atoms."""
        return np.concatenate(_in_batches(self._gradients, self, weights, threads))

    def _gradients(
        self, parts: list[_Part], weights: Array, distances: Array, directions: Array
    ) -> Array:
        polynomials, places = self._polynomials(directions), distances / _DISTANCE_STEP
        derivative = legendre.legder(np.eye(self.highest + 2))[:, :-1]
        slopes = np.tensordot(derivative.T, polynomials, 1)
        by_distance, by_cosine = np.zeros(len(places)), np.zeros_like(polynomials[0])
        for part in parts:
            above, below = (cubic_lookup(part.radial, places + x * _SLOPE_STEP) for x in (1, -1))
            rising = part.contracted(weights, (above - below) / (2 * _SLOPE_STEP * _DISTANCE_STEP))
            by_distance += np.einsum("lpu,lpu->p", rising, polynomials[part.orders])
            level = part.contracted(weights, (above + below) / 2)
            by_cosine += np.einsum("lpu,lpu->pu", level, slopes[part.orders])
        turning = by_cosine @ _lebedev(self.highest)[0].T
        turning -= directions * np.vecdot(turning, directions)[:, None]
        inverse = np.divide(1, distances, out=np.zeros_like(distances), where=distances > 0)
        return by_distance[:, None] * directions + turning * inverse[:, None]

    def _polynomials(self, directions: Array) -> Array:
        """P_L of the cosine between each direction and Lebedev's points, by L, pair and point."""
        cosines = directions @ _lebedev(self.highest)[0]
        return legendre.legvander(cosines, self.highest).transpose(2, 0, 1)


def _in_batches(
    function: Callable[..., T], table: PairTable, matrix: Matrix, threads: int
) -> list[T]:
    """Call `function` on batches of pairs: their parts, blocks, distances and directions."""
    (distances, directions), results = _polar(matrix.pairs.vectors()), []

    def call(run: SpeciesRun, blocks: Array, batch: slice) -> T:
        polar = distances[run.pairs][batch], directions[run.pairs][batch]
        return function(table.parts[run.kinds], blocks[batch], *polar)

    for run, blocks in matrix.blocks():
        results += in_blocks(partial(call, run, blocks), len(blocks), _PAIRS_AT_ONCE, threads)
    return results


def _polar(vectors: Array) -> tuple[Array, Array]:
    """The vectors' lengths and directions. A zero vector needs none, for only L = 0 remains."""
    distances = np.linalg.norm(vectors, axis=1)
    return distances, vectors / np.maximum(distances, 1e-300)[:, None]


def _entries(reach: float) -> int:
    return math.ceil(reach / _DISTANCE_STEP) + 4


@cache
def _lebedev(highest: int) -> tuple[Array, Array]:
    """The points and weights of half a rule of degree 2L, which serves for even polynomials."""
    from scipy.integrate import lebedev_rule

    points, weights = lebedev_rule(max(2 * highest + 1, 3))
    kept = np.array([1, math.pi, math.e**3]) @ points > 0
    return points[:, kept], 2 * weights[kept]


@lru_cache(maxsize=16)
def _bessel(order: int, wave_numbers: int, distances: int) -> Array:
    """j_L(q R), in a row for each distance."""
    return spherical_jn(
        order, _Q_STEP * _DISTANCE_STEP * np.outer(range(distances), range(wave_numbers))
    )
