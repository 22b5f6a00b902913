"""Single orbitals of a whole cell, as fields."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stdask.analysis.bands import GROWTH
from stdask.analysis.level_names import LevelName
from stdask.arrays import Array
from stdask.errors import InputError
from stdask.job.fixed_potential import FixedPotential
from stdask.orbitals.kpoints import KPoint, is_real
from stdask.parallel.field import Field
from stdask.parallel.lazy import Lazy
from stdask.storage.result import Contents
from stdask.storage.stores import AXES, Variable


class Level(NamedTuple):
    """An orbital's energy, spin and band index at one k-point."""

    energy: float
    spin: int
    band: int


def orbitals(
    fixed: FixedPotential, names: Sequence[LevelName], kpoint: KPoint, spins: Sequence[int]
) -> Contents:
    """The named orbitals at a k-point, as fields. HOMO and LUMO are taken over all `spins`."""
    above = max((name.offset + 1 for name in names if not name.is_filled), default=0)
    vectors, energies, filled = _solved(fixed, kpoint, above, spins)
    levels = [
        Level(float(energy), spin, band)
        for spin in spins
        for band, energy in enumerate(energies[spin][: filled[spin] + above])
    ]
    upwards = sorted(level for level in levels if level.band >= filled[level.spin])
    downwards = sorted(set(levels) - set(upwards), reverse=True)
    grid, variables, descriptions = fixed.setup.grid, {}, {}
    for name in names:
        if name.offset >= len(side := downwards if name.is_filled else upwards):
            kind = "filled" if name.is_filled else "empty"
            raise InputError(f"{name}: there are only {len(side)} {kind} levels")
        level, layout = side[name.offset], fixed.potential.layout
        values = fixed.band_solver.orbital(vectors[level.spin], kpoint, level.band, layout)
        # Each orbital is computed by itself, so that only one complex field is held at a time.
        parts = _parts(values, is_real(kpoint))
        fixed.runner.run(keep=parts)
        for suffix, part in zip(("", "_imaginary"), parts, strict=False):
            axes, units = AXES[: grid.dimension], f"bohr^-{grid.dimension / 2:g}"
            variables[f"{name}{suffix}"] = Variable(axes, part, units, np.float32)
        descriptions[str(name)] = {"kpoint": list(kpoint), **level._asdict()}
    return Contents(variables, {"fields": descriptions})


def _solved(
    fixed: FixedPotential, kpoint: KPoint, above: int, spins: Sequence[int]
) -> tuple[list[Lazy], Sequence[Array], list[int]]:
    """By spin: orbitals and energies of the filled and `above` more bands, and the filled count."""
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
        filled = [int(np.sum(row < fixed.mu)) for row in energies] if by_energy else wanted
        if count >= most or max(filled) + max(above, 1) <= count:
            return vectors, energies, filled
        count = max(math.ceil(GROWTH * count), max(filled) + above)


def _parts(values: Field, only_real: bool) -> list[Field]:
    """An orbital's real and imaginary parts, at the phase that makes the real part largest."""
    square = values.map(_sum_of_squares).total()
    parts = [np.real] if only_real else [np.real, np.imag]
    return [values.map(_turned_part, square, part) for part in parts]


def _sum_of_squares(block: Array) -> complex:
    return complex(np.sum(block * block))


def _turned_part(block: Array, square: complex, part: np.ufunc) -> Array:
    return part(block * np.exp(-0.5j * np.angle(square))).astype(np.float32)
