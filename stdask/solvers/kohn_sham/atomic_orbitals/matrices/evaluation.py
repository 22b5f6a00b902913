"""Compiled loops that give an atom's functions, and their slopes, on some tiles of points.

All points of a tile lie at a like distance from the atom. So one short Chebyshev series in r² gives
a radial function on all of them, which is many times faster than a table's entry for each point.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from stdask.arrays import Array
from stdask.bases.basis import Basis, Shell
from stdask.compiled import inlined_loop, inner_loop
from stdask.lanes import Lanes, aligned_zeros, converted, load, store, where_less, zero_lanes
from stdask.orbitals.harmonics import HIGHEST_DEGREE, gradient_matrices
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.blocks import TILE

BATCH = 8
"""The most tiles that the loops take at once, so that their scratch stays in the fastest cache."""
ROW_LENGTH = BATCH * TILE + 16
"""A row fills whole cache lines. With a power of two, all rows would compete for the same lines."""
# A radial function has so many overlapping pieces, each of which is fitted at so many radii.
_PIECES, _NODES = 32, 40
# So many pieces cover the sharp peaks near a nucleus, within about a bohr.
_INNER_PIECES = 5
# A series ends where its terms fall below this share of the function's peak.
_LEAST_TERM = {np.dtype(np.float32): 1e-7, np.dtype(np.float64): 1e-12}
_Y00 = 0.28209479177387814
_HARMONICS = (HIGHEST_DEGREE + 1) ** 2


class Series(NamedTuple):
    """The Chebyshev coefficients of radial functions, as shells × pieces × terms."""

    rounded: Array
    inner: Array
    """The first pieces in double precision. A sum rounds like the highest peak in its piece."""

    @classmethod
    def of(cls, exact: Array, dtype: np.dtype) -> "Series":
        return cls(np.ascontiguousarray(exact, dtype), exact[:, :_INNER_PIECES].copy())


class Shapes(NamedTuple):
    """Series for the basis functions f(r) r^l Y_lm, with all species' shells numbered in one run.

    A tile takes the piece of f whose number is its least r times the species' scale, rounded down.
    """

    values: Series
    slopes: Series
    """The series of g = f′(r)/r."""
    curvatures: Series
    """The series of g′(r)/r."""
    middles: Array
    """Shells × pieces: a series has the variable (r² − middle) × stretch, from −1 to 1."""
    stretches: Array
    limits: Array
    """The r² at which each shell ends."""
    degrees: Array
    """The l of each shell."""
    scales: Array
    """By species, the number of pieces per bohr."""
    first_shells: Array
    sizes: Array
    """By species, the number of functions."""
    ladder: Array
    """Rows (lm, axis, l′m′) for the terms of ∂_axis (r^l Y_lm) = Σ factor r^l′ Y_l′m′, by l."""
    factors: Array
    raising: Array
    """The factors divided by l."""
    ladder_ends: Array
    """By l, the number of the ladder's rows up to that l."""
    diameter: float
    """How far apart the points of a tile may be, in bohr."""

    @property
    def dtype(self) -> np.dtype:
        return self.limits.dtype

    @classmethod
    def of(cls, bases: Sequence[Basis], dtype: np.dtype, diameter: float) -> "Shapes":
        shells = [(shell, basis.radius / _PIECES) for basis in bases for shell in basis.shells]
        fits = [_Fit.of(shell, step, diameter, dtype) for shell, step in shells]
        series, middles, stretches, lengths = map(np.array, zip(*fits, strict=True))
        slopes = 2 * stretches[..., None] * chebyshev.chebder(series, axis=2)
        curvatures = 2 * stretches[..., None] * chebyshev.chebder(slopes, axis=2)
        kept = slice(min(lengths.max(), _NODES - 2))
        terms = [
            (degree**2 + m, axis, (degree - 1) ** 2 + lower, factor)
            for degree in range(1, HIGHEST_DEGREE + 1)
            for (axis, m, lower), factor in np.ndenumerate(gradient_matrices(degree))
            if factor
        ]
        ladder = np.array([term[:3] for term in terms])
        factors, degrees = np.array([term[3] for term in terms]), np.sqrt(ladder[:, 0]).astype(int)
        return cls(
            Series.of(series[..., kept], dtype),
            Series.of(slopes[..., kept], dtype),
            Series.of(curvatures[..., kept], dtype),
            middles,
            stretches,
            np.array([shell.radius**2 for shell, _ in shells], dtype),
            np.concatenate([basis.degrees for basis in bases]),
            np.array([_PIECES / basis.radius for basis in bases], dtype),
            np.cumsum([0, *(len(basis.shells) for basis in bases)]),
            np.array([len(basis) for basis in bases]),
            ladder,
            factors.astype(dtype),
            (factors / degrees).astype(dtype),
            np.searchsorted(degrees, range(HIGHEST_DEGREE + 1), "right"),
            diameter,
        )


class _Fit(NamedTuple):
    """The pieces of one shell, as in `Shapes`."""

    series: Array
    middles: Array
    stretches: Array
    length: int
    """How many terms count."""

    @classmethod
    def of(cls, shell: Shell, step: float, diameter: float, dtype: np.dtype) -> "_Fit":
        # Rounding may ask for one more piece. None crosses the shell's end, where f″ has a step.
        ends = np.minimum(step * np.arange(1, _PIECES + 2) + diameter, shell.radius)
        starts = np.maximum(ends - step - diameter, 0)
        middles, stretches = (ends**2 + starts**2) / 2, 2 / (ends**2 - starts**2)
        middles, stretches = middles.astype(dtype), stretches.astype(dtype)
        nodes = chebyshev.chebpts1(_NODES)
        radii = np.sqrt(middles[:, None] + nodes / stretches[:, None])
        values = shell(radii.ravel()).reshape(radii.shape)
        series = values / radii**shell.degree @ chebyshev.chebvander(nodes, _NODES - 1) * 2 / _NODES
        series[:, 0] /= 2
        sizes = np.abs(series.T * ends**shell.degree).max(axis=1)
        last = np.flatnonzero(sizes > _LEAST_TERM[dtype] * np.abs(values).max()).max(initial=0)
        return cls(series, middles, stretches, last + 1)


class Scratch(NamedTuple):
    """The work arrays of the compiled loops: rows with a value for each point of some tiles."""

    offsets: Array
    """x, y and z from the atom, and r²."""
    pieces: Array
    """The piece of the radial functions that each tile takes."""
    harmonics: Array
    """S = r^l Y_lm."""
    harmonic_slopes: Array
    """The derivatives of the harmonics along one axis."""
    radial: Array

    @classmethod
    def of(cls, dtype: np.dtype) -> "Scratch":
        offsets, harmonics, slopes, [radial] = (
            aligned_zeros((rows, ROW_LENGTH), dtype) for rows in (4, _HARMONICS, _HARMONICS, 1)
        )
        return cls(offsets, np.zeros(BATCH, np.uint32), harmonics, slopes, radial)


@inner_loop
def fill_harmonics(degree: int, count: int, shapes: Shapes, work: Scratch) -> None:
    """Fill `work.harmonics` up to `degree`, from the offsets of `count` points."""
    offsets, harmonics = work.offsets, work.harmonics
    for p in range(count):
        harmonics[0, p] = _Y00
    clear(harmonics, 1, (degree + 1) * (degree + 1))
    # Euler's theorem: l r^l Y = r · ∇(r^l Y).
    for term in range(shapes.ladder_ends[degree]):
        upper, axis, lower = shapes.ladder[term, 0], shapes.ladder[term, 1], shapes.ladder[term, 2]
        factor = shapes.raising[term]
        for p in range(count):
            harmonics[upper, p] += factor * offsets[axis, p] * harmonics[lower, p]


@inner_loop
def differentiate_harmonics(
    along: int, degree: int, count: int, shapes: Shapes, work: Scratch
) -> None:
    """Fill `work.harmonic_slopes` for the axis `along`, after `fill_harmonics`."""
    slopes, harmonics = work.harmonic_slopes, work.harmonics
    clear(slopes, 0, (degree + 1) * (degree + 1))
    for term in range(shapes.ladder_ends[degree]):
        upper, axis, lower = shapes.ladder[term, 0], shapes.ladder[term, 1], shapes.ladder[term, 2]
        if axis == along:
            factor = shapes.factors[term]
            for p in range(count):
                slopes[upper, p] += factor * harmonics[lower, p]


@inner_loop
def look_up(series: Series, shell: int, count: int, shapes: Shapes, work: Scratch) -> None:
    """Sum a shell's series at the points, into `work.radial`."""
    zero = zero_lanes(work.radial, TILE)
    for tile in range(count // TILE):
        piece, squares = work.pieces[tile], load(zero, work.offsets, (3, tile * TILE))
        if piece < _INNER_PIECES:
            in_double = converted(zero_lanes(series.inner, TILE), squares)
            values = converted(zero, _sum(series.inner, shell, piece, in_double, shapes))
        else:
            values = _sum(series.rounded, shell, piece, squares, shapes)
        store(where_less(squares, shapes.limits[shell], values), work.radial, tile * TILE)


@inlined_loop
def _sum(coefficients: Array, shell: int, piece: int, squares: Lanes, shapes: Shapes) -> Lanes:
    """One piece's series at these r², by Clenshaw's rule."""
    x = (squares - shapes.middles[shell, piece]) * shapes.stretches[shell, piece]
    twice, terms = x + x, coefficients[shell, piece]
    last = before = zero_lanes(terms, TILE)
    for term in range(len(terms) - 1, 0, -1):
        last, before = twice * last + (terms[np.uint64(term)] - before), last
    return x * last + (terms[0] - before)


@inner_loop
def put_functions(
    rows: Array, kind: int, shells: int, count: int, shapes: Shapes, work: Scratch
) -> None:
    """After `fill_harmonics`, put the functions of the atom's first `shells` into `rows`."""
    radial, harmonics, first, row = work.radial, work.harmonics, shapes.first_shells[kind], 0
    for shell in range(first, first + shells):
        look_up(shapes.values, shell, count, shapes, work)
        degree = shapes.degrees[shell]
        for harmonic in range(degree * degree, (degree + 1) * (degree + 1)):
            for p in range(count):
                rows[row, p] = radial[p] * harmonics[harmonic, p]
            row += 1


@inner_loop
def put_slopes(
    along: int,
    rows: Array,
    kind: int,
    shells: int,
    count: int,
    shapes: Shapes,
    work: Scratch,
) -> None:
    """Like `put_functions`, for their derivatives along the axis a: ∂_a φ = f ∂_a S + g x_a S."""
    radial, first, row = work.radial, shapes.first_shells[kind], 0
    for shell in range(first, first + shells):
        degree = shapes.degrees[shell]
        look_up(shapes.slopes, shell, count, shapes, work)
        for m in range(2 * degree + 1):
            for p in range(count):
                outward = radial[p] * work.offsets[along, p]
                rows[row + m, p] = outward * work.harmonics[degree * degree + m, p]
        if degree:
            look_up(shapes.values, shell, count, shapes, work)
            for m in range(2 * degree + 1):
                for p in range(count):
                    rows[row + m, p] += radial[p] * work.harmonic_slopes[degree * degree + m, p]
        row += 2 * degree + 1


@inner_loop
def weighted_gradient(
    weights: Array,
    kind: int,
    shells: int,
    count: int,
    shapes: Shapes,
    work: Scratch,
    sums: Array,
) -> None:
    """Σ_i weights_i ∇φ_i over an atom's first `shells`, into the last three rows of `sums`.

    ∇φ = (f′/r) r^l Y times the offset, plus f ∇(r^l Y). The first rows gather what each multiplies.
    """
    radial, harmonics, offsets = work.radial, work.harmonics, work.offsets
    first, outward, result = shapes.first_shells[kind], _HARMONICS, len(sums) - 3
    highest, row = shapes.degrees[first + shells - 1], 0
    clear(sums, 1, (highest + 1) * (highest + 1))
    clear(sums, outward, outward + 1)
    for shell in range(first, first + shells):
        degree = shapes.degrees[shell]
        look_up(shapes.slopes, shell, count, shapes, work)
        for m in range(2 * degree + 1):
            for p in range(count):
                sums[outward, p] += (
                    radial[p] * weights[row + m, p] * harmonics[degree * degree + m, p]
                )
        if degree:
            look_up(shapes.values, shell, count, shapes, work)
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
def weighted_curvature(
    along: int,
    weights: Array,
    kind: int,
    shells: int,
    count: int,
    shapes: Shapes,
    work: Scratch,
    sums: Array,
) -> None:
    """Like `weighted_gradient`, for the derivatives of the functions along the axis a.

    ∂_b ∂_a φ = x_b (g ∂_a S + x_a S g′/r) + δ_ab g S + f ∂_b ∂_a S + g x_a ∂_b S.
    """
    radial, harmonics, slopes = work.radial, work.harmonics, work.harmonic_slopes
    first, offsets = shapes.first_shells[kind], work.offsets
    # The first rows gather weights times f for each harmonic, and the next weights times g.
    with_g, outward, result = _HARMONICS, 2 * _HARMONICS, len(sums) - 3
    highest, row = shapes.degrees[first + shells - 1], 0
    clear(sums, 0, len(sums))
    for shell in range(first, first + shells):
        degree = shapes.degrees[shell]
        for harmonic in range(degree * degree, (degree + 1) * (degree + 1)):
            look_up(shapes.values, shell, count, shapes, work)
            for p in range(count):
                sums[harmonic, p] += radial[p] * weights[row, p]
            look_up(shapes.slopes, shell, count, shapes, work)
            for p in range(count):
                sums[with_g + harmonic, p] += radial[p] * weights[row, p]
            look_up(shapes.curvatures, shell, count, shapes, work)
            for p in range(count):
                weight = weights[row, p] * offsets[along, p]
                sums[outward, p] += radial[p] * weight * harmonics[harmonic, p]
            row += 1
    for harmonic in range((highest + 1) * (highest + 1)):
        for p in range(count):
            sums[outward, p] += sums[with_g + harmonic, p] * slopes[harmonic, p]
            sums[result + along, p] += sums[with_g + harmonic, p] * harmonics[harmonic, p]
    for axis in range(3):
        for p in range(count):
            sums[result + axis, p] += sums[outward, p] * offsets[axis, p]
    for term in range(shapes.ladder_ends[highest]):
        upper, axis, lower = shapes.ladder[term, 0], shapes.ladder[term, 1], shapes.ladder[term, 2]
        factor = shapes.factors[term]
        for p in range(count):
            of_g = sums[with_g + upper, p] * offsets[along, p] * harmonics[lower, p]
            sums[result + axis, p] += factor * (sums[upper, p] * slopes[lower, p] + of_g)


@inner_loop
def clear(rows: Array, first: int, stop: int) -> None:
    for row in range(first, stop):
        for p in range(rows.shape[1]):
            rows[row, p] = 0


def gradient_scratch(dtype: np.dtype) -> Array:
    """The `sums` of `weighted_gradient` and `weighted_curvature`."""
    return aligned_zeros((2 * _HARMONICS + 4, ROW_LENGTH), dtype)
