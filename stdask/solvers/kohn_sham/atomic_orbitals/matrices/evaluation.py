"""Compiled loops that give an atom's functions, and their slopes, on the points of one block."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.bases.basis import Basis
from stdask.compiled import compiled
from stdask.orbitals.harmonics import HIGHEST_DEGREE, gradient_matrices

# With parabolas between so many entries, a table is as exact as single precision. In double, the
# steps between its parabolas would show in finite differences of the energy.
_ENTRIES = {np.dtype(np.float32): 2048, np.dtype(np.float64): 8192}
_Y00 = 0.28209479177387814
_HARMONICS = (HIGHEST_DEGREE + 1) ** 2

# Numba would spend most of its time on counting references to these loops' many arrays, and on a
# way in from Python. So they allocate nothing, and only compiled code may call the inner ones.
outer_loop = compiled(fastmath=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True)
inner_loop = compiled(
    fastmath=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True
)


class Shapes(NamedTuple):
    """The functions f(r) r^l Y_lm of all species. Their shells are numbered through."""

    values: Array
    """Shells × entries: f at r = (entry − 1)/scale."""
    slopes: Array
    """f′(r)/r, likewise."""
    degrees: Array
    scales: Array
    first_shells: Array
    sizes: Array
    """These three are by species."""
    ladder: Array
    """Rows (lm, axis, l′m′) for the terms of ∂_axis (r^l Y_lm) = Σ factor r^l′ Y_l′m′, by l."""
    factors: Array
    raising: Array
    """The factors over l."""
    ladder_ends: Array
    """By l."""

    @classmethod
    def of(cls, bases: Sequence[Basis], dtype: np.dtype) -> "Shapes":
        values, slopes, entries = [], [], _ENTRIES[dtype]
        for basis in bases:
            # The functions are even, and a tiny radius stands in for zero.
            radii = np.maximum(np.abs(np.arange(-1, entries + 3)), 1e-2) * basis.radius / entries
            for shell in basis.shells:
                values.append(f := shell(radii) / radii**shell.degree)
                slopes.append(_slope_over_radius(f, basis.radius / entries))
        terms = [
            (degree**2 + m, axis, (degree - 1) ** 2 + lower, factor)
            for degree in range(1, HIGHEST_DEGREE + 1)
            for (axis, m, lower), factor in np.ndenumerate(gradient_matrices(degree))
            if factor
        ]
        ladder = np.array([term[:3] for term in terms])
        factors, degrees = np.array([term[3] for term in terms]), np.sqrt(ladder[:, 0]).astype(int)
        return cls(
            np.array(values, dtype),
            np.array(slopes, dtype),
            np.concatenate([basis.degrees for basis in bases]),
            np.array([entries / basis.radius for basis in bases], dtype),
            np.cumsum([0, *(len(basis.shells) for basis in bases)]),
            np.array([len(basis) for basis in bases]),
            ladder,
            factors.astype(dtype),
            (factors / degrees).astype(dtype),
            np.searchsorted(degrees, range(HIGHEST_DEGREE + 1), "right"),
        )


class Scratch(NamedTuple):
    """Rows with a value for each point of a block."""

    points: Array
    """x, y and z from the block's corner, and a factor for all functions there."""
    offsets: Array
    """x, y and z from the atom."""
    entries: Array
    weights: Array
    """Of three entries of a table."""
    harmonics: Array
    radial: Array

    @classmethod
    def of(cls, length: int, dtype: np.dtype) -> "Scratch":
        points, offsets, weights, harmonics = (
            np.zeros((n, length), dtype) for n in (4, 3, 3, _HARMONICS)
        )
        return cls(
            points, offsets, np.zeros(length, np.int32), weights, harmonics, np.zeros(length, dtype)
        )


def _slope_over_radius(values: Array, step: float) -> Array:
    padded = np.concatenate([values[4:2:-1], values, [0, 0]])
    slopes = (8 * (padded[3:-1] - padded[1:-3]) - (padded[4:] - padded[:-4])) / (12 * step)
    ratios = slopes[2:] / (step * np.arange(1, len(values) - 1))
    return np.concatenate([ratios[:1], [(4 * ratios[0] - ratios[1]) / 3], ratios])


@inner_loop
def look_from(
    centre: Array, kind: int, degree: int, count: int, shapes: Shapes, work: Scratch
) -> None:
    """Fill the scratch for an atom at `centre`, with the harmonics up to `degree`."""
    points, offsets, weights, harmonics = work.points, work.offsets, work.weights, work.harmonics
    real, entries, radial = points.dtype.type, work.entries, work.radial
    scale, half, one, last = (
        shapes.scales[kind],
        real(0.5),
        real(1),
        real(shapes.values.shape[1] - 3),
    )
    for axis in range(3):
        along = real(centre[axis])
        for p in range(count):
            offsets[axis, p] = points[axis, p] - along
    for p in range(count):
        squared = offsets[0, p] * offsets[0, p] + offsets[1, p] * offsets[1, p]
        place = np.sqrt(squared + offsets[2, p] * offsets[2, p]) * scale
        place = place if place < last else last
        entries[p] = np.int32(place + half)
        radial[p] = place - real(entries[p])
    for p in range(count):
        t = radial[p]
        weights[0, p], weights[1, p], weights[2, p] = (
            half * t * (t - one),
            one - t * t,
            half * t * (t + one),
        )
    for p in range(count):
        harmonics[0, p] = real(_Y00) * points[3, p]
    clear(harmonics, 1, (degree + 1) * (degree + 1))
    # Euler's theorem: l r^l Y = r · ∇(r^l Y).
    for term in range(shapes.ladder_ends[degree]):
        upper, axis, lower = shapes.ladder[term, 0], shapes.ladder[term, 1], shapes.ladder[term, 2]
        factor = shapes.raising[term]
        for p in range(count):
            harmonics[upper, p] += factor * offsets[axis, p] * harmonics[lower, p]


@inner_loop
def look_up(tables: Array, shell: int, count: int, work: Scratch) -> None:
    """A shell's table at the points, into `work.radial`."""
    entries, weights, radial, row = work.entries, work.weights, work.radial, np.uint64(shell)
    for p in range(count):
        entry = np.uint64(entries[p])
        radial[p] = (
            weights[0, p] * tables[row, entry]
            + weights[1, p] * tables[row, entry + np.uint64(1)]
            + weights[2, p] * tables[row, entry + np.uint64(2)]
        )


@inner_loop
def put_functions(
    rows: Array, row: int, kind: int, shells: int, count: int, shapes: Shapes, work: Scratch
) -> int:
    """The first `shells` of the atom that was looked from, from `row` on. Returns the next row."""
    radial, harmonics, first = work.radial, work.harmonics, shapes.first_shells[kind]
    for shell in range(first, first + shells):
        look_up(shapes.values, shell, count, work)
        degree = shapes.degrees[shell]
        for harmonic in range(degree * degree, (degree + 1) * (degree + 1)):
            for p in range(count):
                rows[row, p] = radial[p] * harmonics[harmonic, p]
            row += 1
    return row


@inner_loop
def weighted_gradient(
    weights: Array,
    row: int,
    kind: int,
    shells: int,
    count: int,
    shapes: Shapes,
    work: Scratch,
    sums: Array,
) -> None:
    """Σ_i weights_i ∇φ_i over the same functions, into the last three rows of `sums`.

    ∇φ = (f′/r) r^l Y times the offset, plus f ∇(r^l Y). The first rows gather what each multiplies.
    """
    radial, harmonics, offsets = work.radial, work.harmonics, work.offsets
    first, outward, result = shapes.first_shells[kind], _HARMONICS, _HARMONICS + 1
    highest = shapes.degrees[first + shells - 1]
    clear(sums, 1, (highest + 1) * (highest + 1))
    clear(sums, outward, result)
    for shell in range(first, first + shells):
        degree = shapes.degrees[shell]
        look_up(shapes.slopes, shell, count, work)
        for m in range(2 * degree + 1):
            for p in range(count):
                sums[outward, p] += (
                    radial[p] * weights[row + m, p] * harmonics[degree * degree + m, p]
                )
        if degree:
            look_up(shapes.values, shell, count, work)
            for m in range(2 * degree + 1):
                for p in range(count):
                    sums[degree * degree + m, p] += radial[p] * weights[row + m, p]
        row += 2 * degree + 1
    for axis in range(3):
        for p in range(count):
            sums[result + axis, p] = sums[outward, p] * offsets[axis, p]
    for term in range(shapes.ladder_ends[highest]):
        upper, axis, lower = shapes.ladder[term, 0], shapes.ladder[term, 1], shapes.ladder[term, 2]
        factor = shapes.factors[term]
        for p in range(count):
            sums[result + axis, p] += factor * sums[upper, p] * harmonics[lower, p]


@inner_loop
def clear(rows: Array, first: int, stop: int) -> None:
    for row in range(first, stop):
        for p in range(rows.shape[1]):
            rows[row, p] = 0


def gradient_scratch(length: int, dtype: np.dtype) -> Array:
    """The `sums` of `weighted_gradient`."""
    return np.zeros((_HARMONICS + 4, length), dtype)
