"""Integrals of a function on one atom with a function on another, from tables in their distance.

For functions whose transforms are (−i)^l f(q) Y(q̂), and the second at R from the first,

    I(R) = (2π)⁻³ Σ_L (2L + 1) i^(l − l′ − L) ∫ q² f f′ j_L(qR) dq ∫ Y Y′ P_L(q̂·R̂) dΩ.

The first integral is the table. A Lebedev rule gives the second exactly.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_jn

from stdask.arrays import Array
from stdask.bases.basis import Basis
from stdask.orbitals.harmonics import bessel_kernel, solid_harmonics
from stdask.parallel.threads import in_blocks
from stdask.pseudopotentials.species import Species
from stdask.solvers.kohn_sham.atomic_orbitals.matrix import Matrix
from stdask.solvers.kohn_sham.atomic_orbitals.pairs import Extent, Pairs
from stdask.system.tables import cubic_lookup

# The trapezoid rule in q is exact while 2π over its step exceeds twice the range of an integral.
_Q_STEP, _DISTANCE_STEP, _RADIAL_STEP = 0.125, 0.02, 0.01
# Per bohr, beyond an orbital's shortest primitive: where its edge has no more kinetic energy.
_Q_MARGIN = 20.0
_PAIRS_AT_ONCE = 2048
# In the tables' steps.
_SLOPE_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Functions:
    """Those of one species, by l: f(q) in a row for each radial function."""

    transforms: dict[int, Array]
    radius: float

    @classmethod
    def of_basis(cls, basis: Basis, q: Array) -> "Functions":
        radii = np.arange(0, basis.radius + _RADIAL_STEP, _RADIAL_STEP)
        transforms = {
            degree: np.array([one(radii) for one in basis.shells if one.degree == degree])
            @ bessel_kernel(degree, q, radii).T
            for degree in sorted(set(basis.degrees))
        }
        return cls(transforms, basis.radius)

    @classmethod
    def of_projectors(cls, species: Species, q: Array) -> "Functions":
        """In the order of `projector_strengths`."""
        rows: dict[int, list[Array]] = {}
        for one in sorted(species.projectors, key=lambda one: one.angular_momentum):
            kernel = bessel_kernel(one.angular_momentum, q, one.beta.radii)
            rows.setdefault(one.angular_momentum, []).append(kernel @ one.beta.values)
        radius = max((one.beta.radius for one in species.projectors), default=0.0)
        return cls({degree: np.array(some) for degree, some in rows.items()}, radius)

    def __len__(self) -> int:
        return sum((2 * degree + 1) * len(rows) for degree, rows in self.transforms.items())

    def parts(self) -> Iterator[tuple[int, Array, slice]]:
        """Each l, with its transforms and its place among the atom's functions."""
        end = 0
        for degree, rows in self.transforms.items():
            yield degree, rows, slice(end, end := end + (2 * degree + 1) * len(rows))


def wave_numbers(bases: Sequence[Basis]) -> Array:
    """The q of all transforms."""
    shortest = max(len(one.coefficients) / one.radius for basis in bases for one in basis.shells)
    return np.arange(0, math.pi * shortest + _Q_MARGIN, _Q_STEP)


def projector_strengths(species: Species) -> Array:
    ordered = sorted(species.projectors, key=lambda one: one.angular_momentum)
    return np.array([one.strength for one in ordered for _ in range(2 * one.angular_momentum + 1)])


def extent_of(functions: Sequence[Functions]) -> Extent:
    return Extent(np.array(list(map(len, functions))), np.array([one.radius for one in functions]))


class _Part(NamedTuple):
    """Of a block: the functions of one l, with those of another."""

    rows: slice
    columns: slice
    orders: slice
    """The L that couple them."""
    radial: Array
    """Distances × their radial functions × those of the other × L."""
    angular: Array
    """Lebedev's points × m m′: the harmonics' product, times the point's weight."""


@dataclass(frozen=True, eq=False)
class Table:
    """The integrals of one operator, for every two species."""

    parts: dict[tuple[int, int], list[_Part]]
    highest: int
    """The greatest L."""

    @classmethod
    def of(
        cls, left: Sequence[Functions], right: Sequence[Functions], q: Array, operator: Array
    ) -> "Table":
        """`operator` is a function of q, such as q²/2."""
        highest = sum(max(max(one.transforms, default=0) for one in side) for side in (left, right))
        points, weights = _lebedev(highest)
        measure, parts = operator * q**2 * _Q_STEP / (2 * np.pi) ** 3, {}
        longest = _entries(max(one.radius for one in left) + max(one.radius for one in right))
        for (i, one), (j, other) in product(enumerate(left), enumerate(right)):
            entries, found = _entries(one.radius + other.radius), []
            for (a, f, rows), (b, g, columns) in product(one.parts(), other.parts()):
                integrands = (f[:, None] * g * measure).reshape(-1, len(q)).T
                radial = [
                    (2 * order + 1)
                    * (-1) ** ((a - b - order) // 2)
                    * _bessel(order, len(q), longest)[:entries]
                    @ integrands
                    for order in range(abs(a - b), a + b + 1, 2)
                ]
                angular = solid_harmonics(a, points)[:, None] * solid_harmonics(b, points) * weights
                table = np.stack(radial, axis=-1).reshape(entries, len(f), len(g), -1)
                orders = slice(abs(a - b), a + b + 1, 2)
                found.append(
                    _Part(rows, columns, orders, table, angular.reshape(-1, len(weights)).T)
                )
            parts[i, j] = found
        return cls(parts, highest)

    def matrix(self, pairs: Pairs, threads: int = 1) -> Matrix:
        result = Matrix.zeros(pairs)

        def fill(parts: list[_Part], blocks: Array, places: Array, cosines: Array) -> None:
            polynomials = legendre.legvander(cosines, self.highest).transpose(2, 0, 1)
            for part in parts:
                angular = (polynomials[part.orders] @ part.angular).transpose(1, 0, 2)
                radial = cubic_lookup(part.radial, places)
                count, left, right, _ = radial.shape
                block = radial.reshape(count, left * right, -1) @ angular
                block = block.reshape(
                    count, left, right, (part.rows.stop - part.rows.start) // left, -1
                )
                blocks[:, part.rows, part.columns] = block.swapaxes(2, 3).reshape(
                    count, part.rows.stop - part.rows.start, -1
                )

        self._each_batch(result, fill, threads)
        return result

    def gradients(self, weights: Matrix, threads: int = 1) -> Array:
        """For each pair, the derivative of Σ weights · I by the vector between its atoms."""
        derivative = np.pad(legendre.legder(np.eye(self.highest + 1)), ((0, 1), (0, 0)))[
            : self.highest + 1
        ]

        def slopes(parts: list[_Part], blocks: Array, places: Array, cosines: Array) -> Array:
            """By the distance, and by the cosine with each of Lebedev's points."""
            values = legendre.legvander(cosines, self.highest)
            polynomials, rising = (one.transpose(2, 0, 1) for one in (values, values @ derivative))
            result = np.zeros((len(places), 1 + cosines.shape[1]))
            for part in parts:
                above, below = (
                    cubic_lookup(part.radial, places + x) for x in (_SLOPE_STEP, -_SLOPE_STEP)
                )
                count, left, right, orders = above.shape
                both = (
                    np.concatenate(
                        [above + below, (above - below) / (_SLOPE_STEP * _DISTANCE_STEP)], axis=-1
                    )
                    / 2
                )
                block = blocks[:, part.rows, part.columns]
                block = block.reshape(count, left, block.shape[1] // left, right, -1).swapaxes(2, 3)
                summed = both.reshape(count, left * right, -1).mT @ block.reshape(
                    count, left * right, -1
                )
                on_points = summed.transpose(1, 0, 2) @ part.angular.T
                result[:, 0] += np.einsum(
                    "lpu,lpu->p", on_points[orders:], polynomials[part.orders]
                )
                result[:, 1:] += np.einsum("lpu,lpu->pu", on_points[:orders], rising[part.orders])
            return result

        found = np.concatenate(self._each_batch(weights, slopes, threads))
        distances, directions = _polar(weights.pairs.vectors())
        turning = found[:, 1:] @ _lebedev(self.highest)[0].T
        turning -= directions * np.vecdot(turning, directions)[:, None]
        gradients = found[:, :1] * directions + turning / np.maximum(distances, 1e-6)[:, None]
        return gradients * (distances > 0)[:, None]

    def _each_batch(
        self, matrix: Matrix, function: Callable[..., Array | None], threads: int
    ) -> list:
        """Call `function` with some pairs' parts, blocks, places in the tables, and cosines."""
        distances, directions = _polar(matrix.pairs.vectors())
        points, results = _lebedev(self.highest)[0], []
        for run, blocks in matrix.blocks():
            arguments = self.parts[run.kinds], blocks, distances[run.pairs], directions[run.pairs]

            def call(some: slice, arguments: tuple = arguments) -> Array | None:
                parts, blocks, lengths, axes = arguments
                return function(
                    parts, blocks[some], lengths[some] / _DISTANCE_STEP, axes[some] @ points
                )

            results += in_blocks(call, len(blocks), _PAIRS_AT_ONCE, threads)
        return results


def _polar(vectors: Array) -> tuple[Array, Array]:
    """An atom has no direction to itself, and needs none: only L = 0 remains there."""
    distances = np.linalg.norm(vectors, axis=1)
    return distances, vectors / np.maximum(distances, 1e-300)[:, None]


def _entries(reach: float) -> int:
    return math.ceil(reach / _DISTANCE_STEP) + 4


@cache
def _lebedev(highest: int) -> tuple[Array, Array]:
    """Half of a rule for polynomials of the degree 2 L, which are all even."""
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
