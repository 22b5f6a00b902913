"""Compiled loops that give an atom's functions, and their slopes, on the points of one block."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stdask.arrays import Array
from stdask.bases.basis import Basis
from stdask.compiled import compiled
from stdask.orbitals.harmonics import HIGHEST_DEGREE, gradient_matrices

# The entries of a radial table, which is read by parabolas. The first number is as exact as single
# precision. In double, the steps between so few would show in finite differences of the energy.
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
    """Tables of the basis functions f(r) r^l Y_lm, with all species' shells numbered in one run."""

    values: Array
    """Shells × entries × 3: the coefficients of f's parabola around r = entry/scale."""
    slopes: Array
    """The table of g = f′(r)/r, laid out like `values`."""
    curvatures: Array
    """The table of g′(r)/r, laid out like `values`."""
    degrees: Array
    """The l of each shell."""
    scales: Array
    """By species, the number of table entries per bohr."""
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

    @classmethod
    def of(cls, bases: Sequence[Basis], dtype: np.dtype) -> "Shapes":
        values, slopes, curvatures, entries = [], [], [], _ENTRIES[dtype]
        for basis in bases:
            # The functions are even, and a tiny radius stands in for zero.
            radii = np.maximum(np.abs(np.arange(-1, entries + 3)), 1e-2) * basis.radius / entries
            for shell in basis.shells:
                values.append(f := shell(radii) / radii**shell.degree)
                slopes.append(_slope_over_radius(f, basis.radius / entries))
                curvatures.append(_slope_over_radius(slopes[-1], basis.radius / entries))
                # All points beyond the radius read these entries, next to which f″ has a step.
                curvatures[-1][-2:] = 0
        terms = [
            (degree**2 + m, axis, (degree - 1) ** 2 + lower, factor)
            for degree in range(1, HIGHEST_DEGREE + 1)
            for (axis, m, lower), factor in np.ndenumerate(gradient_matrices(degree))
            if factor
        ]
        ladder = np.array([term[:3] for term in terms])
        factors, degrees = np.array([term[3] for term in terms]), np.sqrt(ladder[:, 0]).astype(int)
        return cls(
            _parabolas(values, dtype),
            _parabolas(slopes, dtype),
            _parabolas(curvatures, dtype),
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
    """The work arrays of the compiled loops: rows with a value for each point of a block."""

    points: Array
    """x, y and z from the block's corner, and a factor for all functions there."""
    offsets: Array
    """x, y and z from the atom."""
    entries: Array
    beyond: Array
    """How far each point lies beyond its entry of a table, from −½ to ½."""
    harmonics: Array
    """S = r^l Y_lm, times the points' factor."""
    harmonic_slopes: Array
    """The derivatives of the harmonics along one axis."""
    radial: Array

    @classmethod
    def of(cls, length: int, dtype: np.dtype) -> "Scratch":
        points, offsets, *harmonics = (
            np.zeros((rows, length), dtype) for rows in (4, 3, _HARMONICS, _HARMONICS)
        )
        entries, (beyond, radial) = np.zeros(length, np.uint32), np.zeros((2, length), dtype)
        return cls._make([points, offsets, entries, beyond, *harmonics, radial])


def _parabolas(tables: Sequence[Array], dtype: np.dtype) -> Array:
    """The coefficients of 1, t and t² of the parabola through each three neighbouring values."""
    below, middle, above = np.moveaxis(sliding_window_view(np.array(tables), 3, axis=1), 2, 0)
    coefficients = middle, (above - below) / 2, (above + below) / 2 - middle
    return np.stack(coefficients, axis=2, dtype=dtype)


def _slope_over_radius(values: Array, step: float) -> Array:
    """The table of f′(r)/r, from the table of an even f, by differences of fourth order."""
    padded = np.concatenate([values[4:2:-1], values, [0, 0]])
    slopes = (8 * (padded[3:-1] - padded[1:-3]) - (padded[4:] - padded[:-4])) / (12 * step)
    ratios = slopes[2:] / (step * np.arange(1, len(values) - 1))
    return np.concatenate([ratios[:1], [(4 * ratios[0] - ratios[1]) / 3], ratios])


@inner_loop
def look_from(
    centre: Array, kind: int, degree: int, count: int, shapes: Shapes, work: Scratch
) -> None:
    """Fill the scratch for an atom at `centre`, with the harmonics up to `degree`."""
    points, offsets, beyond, harmonics = work.points, work.offsets, work.beyond, work.harmonics
    real, entries = points.dtype.type, work.entries
    scale, last, half = shapes.scales[kind], real(shapes.values.shape[1] - 1), real(0.5)
    for axis in range(3):
        along = real(centre[axis])
        for p in range(count):
            offsets[axis, p] = points[axis, p] - along
    for p in range(count):
        squared = offsets[0, p] * offsets[0, p] + offsets[1, p] * offsets[1, p]
        place = np.sqrt(squared + offsets[2, p] * offsets[2, p]) * scale
        place = place if place < last else last
        entry = np.int32(place + half)
        entries[p], beyond[p] = entry, place - real(entry)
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
def differentiate_harmonics(
    along: int, degree: int, count: int, shapes: Shapes, work: Scratch
) -> None:
    """Fill `work.harmonic_slopes` for the axis `along`, after `look_from`."""
    slopes, harmonics = work.harmonic_slopes, work.harmonics
    clear(slopes, 0, (degree + 1) * (degree + 1))
    for term in range(shapes.ladder_ends[degree]):
        upper, axis, lower = shapes.ladder[term, 0], shapes.ladder[term, 1], shapes.ladder[term, 2]
        if axis == along:
            factor = shapes.factors[term]
            for p in range(count):
                slopes[upper, p] += factor * harmonics[lower, p]


@inner_loop
def look_up(tables: Array, shell: int, count: int, work: Scratch) -> None:
    """A shell's table at the points, into `work.radial`."""
    entries, beyond, radial, table = work.entries, work.beyond, work.radial, tables[shell]
    for p in range(count):
        entry, t = entries[p], beyond[p]
        radial[p] = table[entry, 0] + t * (table[entry, 1] + t * table[entry, 2])


@inner_loop
def put_functions(
    rows: Array, row: int, kind: int, shells: int, count: int, shapes: Shapes, work: Scratch
) -> int:
    """After `look_from`, put the atom's first `shells` in `row` and on. Returns the next row."""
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
def put_slopes(
    along: int,
    rows: Array,
    row: int,
    kind: int,
    shells: int,
    count: int,
    shapes: Shapes,
    work: Scratch,
) -> int:
    """Like `put_functions`, for their derivatives along the axis a: ∂_a φ = f ∂_a S + g x_a S."""
    radial, first = work.radial, shapes.first_shells[kind]
    for shell in range(first, first + shells):
        degree = shapes.degrees[shell]
        look_up(shapes.slopes, shell, count, work)
        for m in range(2 * degree + 1):
            for p in range(count):
                outward = radial[p] * work.offsets[along, p]
                rows[row + m, p] = outward * work.harmonics[degree * degree + m, p]
        if degree:
            look_up(shapes.values, shell, count, work)
            for m in range(2 * degree + 1):
                for p in range(count):
                    rows[row + m, p] += radial[p] * work.harmonic_slopes[degree * degree + m, p]
        row += 2 * degree + 1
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
    """Σ_i weights_i ∇φ_i over an atom's first `shells`, into the last three rows of `sums`.

    ∇φ = (f′/r) r^l Y times the offset, plus f ∇(r^l Y). The first rows gather what each multiplies.
    """
    radial, harmonics, offsets = work.radial, work.harmonics, work.offsets
    first, outward, result = shapes.first_shells[kind], _HARMONICS, len(sums) - 3
    highest = shapes.degrees[first + shells - 1]
    clear(sums, 1, (highest + 1) * (highest + 1))
    clear(sums, outward, outward + 1)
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
def weighted_curvature(
    along: int,
    weights: Array,
    row: int,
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
    highest = shapes.degrees[first + shells - 1]
    clear(sums, 0, len(sums))
    for shell in range(first, first + shells):
        degree = shapes.degrees[shell]
        for harmonic in range(degree * degree, (degree + 1) * (degree + 1)):
            look_up(shapes.values, shell, count, work)
            for p in range(count):
                sums[harmonic, p] += radial[p] * weights[row, p]
            look_up(shapes.slopes, shell, count, work)
            for p in range(count):
                sums[with_g + harmonic, p] += radial[p] * weights[row, p]
            look_up(shapes.curvatures, shell, count, work)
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


def gradient_scratch(length: int, dtype: np.dtype) -> Array:
    """The `sums` of `weighted_gradient` and `weighted_curvature`."""
    return np.zeros((2 * _HARMONICS + 4, length), dtype)
