"""Single orbitals of a whole cell, as fields."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stdask.analysis.level_names import LevelName
from stdask.arrays import Array
from stdask.errors import InputError
from stdask.job.fixed_potential import FixedPotential
from stdask.orbitals.kpoints import KPoint, is_real
from stdask.parallel.field import Field
from stdask.parallel.lazy import Lazy
from stdask.storage.result import Contents
from stdask.storage.stores import AXES, Variable

_GROWTH = 1.3


class Level(NamedTuple):
    """At one k-point."""

    energy: float
    spin: int
    band: int


def orbitals(
    fixed: FixedPotential, names: Sequence[LevelName], kpoint: KPoint, spins: Sequence[int]
) -> Contents:
    """The levels of these `spins` are counted together."""
    above = max((name.offset + 1 for name in names if not name.is_filled), default=0)
    vectors, energies, filled = _solved(fixed, kpoint, above, spins)
    levels = [
        Level(float(energy), spin, band)
        for spin in spins
        for band, energy in enumerate(energies[spin][: filled[spin] + above])
    ]
    downwards = sorted((one for one in levels if one.band < filled[one.spin]), reverse=True)
    upwards = sorted(one for one in levels if one.band >= filled[one.spin])
    grid, variables, found = fixed.setup.grid, {}, {}
    for name in names:
        if name.offset >= len(side := downwards if name.is_filled else upwards):
            kind = "filled" if name.is_filled else "empty"
            raise InputError(f"{name}: there are only {len(side)} {kind} levels")
        level, layout = side[name.offset], fixed.potential.layout
        values = fixed.band_solver.orbital(vectors[level.spin], kpoint, level.band, layout)
        # One at a time, for each is a complex field until then.
        parts = _parts(values, is_real(kpoint))
        fixed.runner.run(keep=parts)
        for suffix, part in zip(("", "_imaginary"), parts, strict=False):
            axes, units = AXES[: grid.dimension], f"bohr^-{grid.dimension / 2:g}"
            variables[f"{name}{suffix}"] = Variable(axes, part, units, np.float32)
        found[str(name)] = {"kpoint": list(kpoint), **level._asdict()}
    return Contents(variables, {"fields": found})


def _solved(
    fixed: FixedPotential, kpoint: KPoint, above: int, spins: Sequence[int]
) -> tuple[list[Lazy], Sequence[Array], list[int]]:
    """By spin: the orbitals, with so many above the filled ones; their energies; and the filled."""
    mesh, most = fixed.levels(thrifty=True).mesh, fixed.band_solver.most_bands
    assert mesh
    gap, wanted = mesh.gap(), [math.ceil(count - 0.01) for count in mesh.filled]
    if gap and gap.size:
        wanted = np.rint(mesh.filled).astype(int).tolist()
    # Only a metal's bands are filled to another height at each k-point.
    by_energy = not (gap and gap.size) and (len(mesh.weights) > 1 or any(kpoint))
    if above > (empty := sum(max(most - wanted[spin], 0) for spin in spins)):
        raise InputError(f"{LevelName(False, above - 1)}: there are only {empty} empty levels")
    count = max(wanted) + max(above, 1)
    while True:
        tasks = fixed.eigenproblems(np.array([kpoint]), min(count, most))
        vectors = [task[0] for task in tasks]
        energies = fixed.runner.run(*(task[1] for task in tasks), keep=vectors)
        filled = [int(np.sum(one < fixed.mu)) for one in energies] if by_energy else wanted
        if count >= most or max(filled) + max(above, 1) <= count:
            return vectors, energies, filled
        count = max(math.ceil(_GROWTH * count), max(filled) + above)


def _parts(values: Field, only_real: bool) -> list[Field]:
    """The real and the imaginary one, at the phase that makes the first largest."""
    square = values.map(_sum_of_squares).total()
    turned = values.map(_turned, square)
    return [turned.map(_single, part) for part in (np.real, np.imag)[: 2 - only_real]]


def _sum_of_squares(block: Array) -> complex:
    return complex(np.sum(block * block))


def _turned(block: Array, square: complex) -> Array:
    return block * np.exp(-0.5j * np.angle(square))


def _single(block: Array, part: np.ufunc) -> Array:
    return part(block).astype(np.float32)
