"""Integrals of a function on one atom with a function on another, from tables in their distance.

For functions whose transforms are (−i)^l f(q) Y(q̂), and the second at R from the first,

    I(R) = (2π)⁻³ Σ_L (2L + 1) i^(l − l′ − L) ∫ q² f f′ j_L(qR) dq ∫ Y Y′ P_L(q̂·R̂) dΩ.

The first integral is the table. The second is a polynomial in R̂, found by a Lebedev rule.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy.special import factorial, spherical_jn

from stdask.arrays import Array
from stdask.bases.basis import Basis
from stdask.compiled import compiled
from stdask.orbitals.harmonics import bessel_kernel, solid_harmonics
from stdask.parallel.threads import in_blocks
from stdask.pseudopotentials.species import Projector
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.pairs import Extent, Pairs, SpeciesRun

T = TypeVar("T")

# The steps in q, in a table's distances and in a radial integral, in atomic units. The trapezoid
# rule in q is exact while 2π over its step exceeds twice the range of an integral.
_Q_STEP, _DISTANCE_STEP, _RADIAL_STEP = 0.125, 0.02, 0.01
LONGEST_RANGE = math.pi / _Q_STEP
"""In bohr: the greatest sum of two functions' radii for which a table is exact."""
# How far q goes beyond an orbital's shortest primitive, per bohr, to hold its edge's energy too.
_Q_MARGIN = 20.0
_PAIRS_AT_ONCE = 512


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


class _Expansion(NamedTuple):
    """The integrals between two species, as sums of radial times angular functions."""

    radial: Array
    """Distances × radial functions. There is one for every two shells and each L."""
    angular: Array
    """Monomials × angular functions: a polynomial in R̂ for every two harmonics and each L."""
    degree: int
    """The highest degree of a monomial."""
    terms: Array
    """Rows of a block's element, and of a radial and an angular function whose product it sums."""

    @classmethod
    def of(cls, first: Functions, second: Functions, measure: Array, longest: int) -> "_Expansion":
        degree = sum(max(atom.transforms, default=0) for atom in (first, second))
        entries, elements = _entries(first.radius + second.radius), len(first) * len(second)
        block = np.arange(elements).reshape(len(first), len(second))
        radial, angular = np.zeros((entries, 0)), np.zeros((len(_powers(degree)), 0))
        terms: list[tuple[np.integer, ...]] = []
        for (a, f, rows), (b, g, columns) in product(first.parts(), second.parts()):
            integrands = (f[:, None] * g * measure).reshape(-1, len(measure)).T
            i, m, j, n = np.indices((len(f), 2 * a + 1, len(g), 2 * b + 1)).reshape(4, -1)
            for order in range(abs(a - b), a + b + 1, 2):
                factors = radial.shape[1] + i * len(g) + j, angular.shape[1] + m * (2 * b + 1) + n
                terms += zip(block[rows, columns].ravel(), *factors, strict=True)
                sign = (2 * order + 1) * (-1) ** ((a - b - order) // 2)
                bessel = _bessel(order, len(measure), longest)[:entries]
                radial = np.hstack([radial, sign * bessel @ integrands])
                angular = np.hstack([angular, _angular(a, b, order, degree)])
        return cls(radial, angular, degree, np.array(terms, np.uint32).reshape(-1, 3))

    def fill(self, blocks: Array, distances: Array, directions: Array) -> None:
        angular = _monomials(directions, self.degree) @ self.angular
        _add_terms(blocks.reshape(len(blocks), -1), distances, self.radial, angular, self.terms)

    def gradients(self, weights: Array, distances: Array, directions: Array) -> Array:
        monomials, weights = _monomials(directions, self.degree), weights.reshape(len(weights), -1)
        arguments = weights, distances, self.radial, monomials @ self.angular, self.terms
        by_distance, by_angular = _differentiate_terms(*arguments)
        turning = np.vecdot(by_angular @ self.angular.T @ _lowering(self.degree), monomials).T
        turning -= directions * np.vecdot(turning, directions)[:, None]
        inverse = np.divide(1, distances, out=np.zeros_like(distances), where=distances > 0)
        return by_distance[:, None] * directions + turning * inverse[:, None]


@dataclass(frozen=True, eq=False)
class PairTable:
    """The integrals of one operator, for every two species."""

    expansions: dict[tuple[int, int], _Expansion]

    @classmethod
    def of(
        cls, left: Sequence[Functions], right: Sequence[Functions], q: Array, operator: Array
    ) -> "PairTable":
        """The table of ⟨left|operator|right⟩, for an operator given at each q, such as q²/2."""
        longest = _entries(sum(max(atom.radius for atom in side) for side in (left, right)))
        measure = operator * q**2 * _Q_STEP / (2 * np.pi) ** 3
        pairs = product(range(len(left)), range(len(right)))
        return cls({(i, j): _Expansion.of(left[i], right[j], measure, longest) for i, j in pairs})

    def matrix(self, pairs: Pairs, threads: int = 1) -> Matrix:
        _in_batches(_Expansion.fill, self, result := Matrix.zeros(pairs), threads)
        return result

    def gradients(self, weights: Matrix, threads: int = 1) -> Array:
        """For each pair, the derivative of Σ weights · I by the vector between its atoms."""
        return np.concatenate(_in_batches(_Expansion.gradients, self, weights, threads))


def _in_batches(
    function: Callable[..., T], table: PairTable, matrix: Matrix, threads: int
) -> list[T]:
    """Call `function` on batches of pairs: their expansion, blocks, distances and directions."""
    (distances, directions), results = _polar(matrix.pairs.vectors()), []

    def call(run: SpeciesRun, blocks: Array, batch: slice) -> T:
        polar = distances[run.pairs][batch], directions[run.pairs][batch]
        return function(table.expansions[run.kinds], blocks[batch], *polar)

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
def _powers(degree: int) -> Array:
    """The powers of x, y and z in each monomial up to this degree."""
    return np.array([row for row in product(range(degree + 1), repeat=3) if sum(row) <= degree])


def _monomials(vectors: Array, degree: int) -> Array:
    """The monomials of `_powers`, in a row for each vector."""
    (x, y, z), powers = polynomial.polyvander(vectors.T, degree).mT, _powers(degree).T
    return (x[powers[0]] * y[powers[1]] * z[powers[2]]).T


@cache
def _lowering(degree: int) -> Array:
    """For each axis, the matrix whose rows give the monomials' derivatives as sums of monomials."""
    powers, axes = _powers(degree), np.eye(3, dtype=int)[:, None, None]
    return powers.T[:, :, None] * (powers[:, None] - axes == powers).all(axis=-1).astype(float)


def _angular(a: int, b: int, order: int, degree: int) -> Array:
    """∫ Y Y′ P_L(q̂·R̂) dΩ as monomials of R̂ × both m, for l = a, l′ = b and L = `order`."""
    from scipy.integrate import lebedev_rule

    (points, weights), powers = lebedev_rule(max(2 * (a + b) + 1, 3)), _powers(degree)
    total = powers.sum(axis=1)
    # The multinomial theorem expands each power of q̂·R̂ in P_L.
    factors = np.append(legendre.leg2poly([0] * order + [1]), np.zeros(degree))[total]
    factors *= factorial(total) / factorial(powers).prod(axis=1)
    products = solid_harmonics(a, points)[:, None] * solid_harmonics(b, points) * weights
    return (products.reshape(-1, len(weights)) @ _monomials(points.T, degree) * factors).T


@compiled(fastmath=True)
def _look_up(table: Array, distance: float, values: Array, slopes: Array) -> None:
    """All columns' values and slopes, from the cubic through the four nearest rows."""
    index = min(max(int(distance / _DISTANCE_STEP), 1), len(table) - 3)
    t, rows = distance / _DISTANCE_STEP - index, table[index - 1 :]
    for column in range(len(values)):
        a, b, c, d = rows[0, column], rows[1, column], rows[2, column], rows[3, column]
        square, cube = (a + c) / 2 - b, (d - a) / 6 + (b - c) / 2
        linear = c - b - square - cube
        values[column] = b + t * (linear + t * (square + t * cube))
        slopes[column] = (linear + t * (2 * square + 3 * t * cube)) / _DISTANCE_STEP


@compiled(fastmath=True)
def _add_terms(blocks: Array, distances: Array, table: Array, angular: Array, terms: Array) -> None:
    radial, slopes = np.empty(table.shape[1]), np.empty(table.shape[1])
    for pair in range(len(distances)):
        _look_up(table, distances[pair], radial, slopes)
        for term in range(len(terms)):
            element, i, j = terms[term, 0], terms[term, 1], terms[term, 2]
            blocks[pair, element] += radial[i] * angular[pair, j]


@compiled(fastmath=True)
def _differentiate_terms(
    weights: Array, distances: Array, table: Array, angular: Array, terms: Array
) -> tuple[Array, Array]:
    """For each pair, the derivatives of Σ weights · I by the distance and by `angular`."""
    radial, slopes = np.empty(table.shape[1]), np.empty(table.shape[1])
    by_distance, by_angular = np.zeros(len(distances)), np.zeros(angular.shape)
    for pair in range(len(distances)):
        _look_up(table, distances[pair], radial, slopes)
        rise = 0.0
        for term in range(len(terms)):
            weight, i, j = weights[pair, terms[term, 0]], terms[term, 1], terms[term, 2]
            rise += weight * slopes[i] * angular[pair, j]
            by_angular[pair, j] += weight * radial[i]
        by_distance[pair] = rise
    return by_distance, by_angular


@lru_cache(maxsize=16)
def _bessel(order: int, wave_numbers: int, distances: int) -> Array:
    """j_L(q R), in a row for each distance."""
    return spherical_jn(
        order, _Q_STEP * _DISTANCE_STEP * np.outer(range(distances), range(wave_numbers))
    )
