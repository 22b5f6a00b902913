"""The supercell in which atoms are displaced, and its set-up."""

import math
import warnings
from itertools import product

import numpy as np
from ase.units import Bohr

from stdask.arrays import Array, Shape
from stdask.errors import InputError
from stdask.orbitals.kpoints import keeps_supercell
from stdask.setup.band_path import band_axes
from stdask.setup.resolve import resolve
from stdask.setup.setup import Setup
from stdask.solvers.interface import SINGLE_PRECISION_TOLERANCE
from stdask.system.lattice import lattice_rotations, reduction
from stdask.system.structure import Structure

# By default a displaced atom lies at least this many bohr from its images: 10 Å.
_IMAGE_DISTANCE = 10 / Bohr
# Odd counts are rounded up if that gives at most so many atoms: 4 × 4 × 4 cells of silicon.
_MOST_FOR_EVEN_COUNTS = 128
# A lattice within this strain of a symmetry gets a supercell with that symmetry.
_ROUNDING = 2e-3
# phonopy keeps a permutation for each symmetry operation: 2.4 GB for so many atoms of aluminium.
_MOST_ATOMS = 2500


def repeats_of(unit: Setup, cell: Array) -> Shape:
    """How often the input's cell is repeated along each vector. `cell` is upright across vacuum."""
    periodic = band_axes(unit)
    repeats = unit.settings.phonons.supercell or default_repeats(cell, periodic, unit.atom_count)
    for name, count, is_periodic in zip("abc", repeats, periodic, strict=True):
        if count > 1 and not is_periodic:
            raise InputError(f"phonons.supercell: must be 1 along {name}, which crosses vacuum")
    if (atoms := unit.atom_count * math.prod(repeats)) > _MOST_ATOMS:
        raise InputError(
            f"phonons.supercell: {list(repeats)} gives {atoms:,} atoms; "
            f"the limit is {_MOST_ATOMS:,}"
        )
    return repeats


def default_repeats(cell: Array, periodic: list[bool], atoms: int) -> Shape:
    """The fewest copies that keep an atom's images far enough, and the lattice's symmetry.

    Even counts are preferred, since the phonons on the zone's faces are then not interpolated.
    """
    rotations = lattice_rotations(cell, _ROUNDING)

    def serves(repeats: Shape) -> bool:
        if not keeps_supercell(repeats, rotations).all():
            return False
        return shortest_vector(cell * np.c_[list(repeats)]) >= _IMAGE_DISTANCE - 1e-9

    # Repeating all axes alike keeps any lattice's symmetry, however skewed its cell is.
    most = math.ceil(_IMAGE_DISTANCE / shortest_vector(cell))
    counts = [range(1, most + 1) if is_periodic else [1] for is_periodic in periodic]
    fewest = next(filter(serves, sorted(product(*counts), key=math.prod)))
    even = tuple(count + count % 2 if count > 1 else 1 for count in fewest)
    return even if atoms * math.prod(even) <= _MOST_FOR_EVEN_COUNTS and serves(even) else fewest


def shortest_vector(cell: Array) -> float:
    """The distance from an atom to its nearest image."""
    return float(np.linalg.norm(reduction(cell) @ cell, axis=1).min())


def supercell_setup(unit: Setup, repeats: Shape, positions: Array) -> Setup:
    """The set-up of the supercell at these positions, in which an atom's copies follow each other.

    It keeps what was given or chosen for the input's cell, in which the defaults were revised.
    """
    assert unit.structure and unit.given
    given, system, copies = unit.given, unit.settings.system, math.prod(repeats)
    structure = Structure(
        numbers=unit.structure.numbers.repeat(copies),
        positions=positions,
        cell=unit.structure.cell * np.c_[list(repeats)],
        origin=unit.structure.origin,
        pbc=unit.structure.pbc,
        note=unit.structure.note,
        marked_open=unit.structure.marked_open,
    )
    moments = None if unit.moments is None else tuple(unit.moments.repeat(copies).tolist())
    keys: dict[str, object] = {
        "system.repeat": None,
        "system.charge": system.charge * copies,
        "system.spin": unit.fermions.spin,
        "system.magnetic_moments": moments,
        "system.magnetization": system.magnetization and system.magnetization * copies,
        # Every copy of an atom lies alike on the grid, and as it did when the cell was relaxed.
        "grid.shape": tuple(np.multiply(unit.grid.shape, repeats).tolist()),
        "grid.spacing": None,
        "scf.start": None,
    }
    if unit.settings.method.name == "kohn-sham":
        keys["method.smearing"] = unit.settings.method.smearing
        keys["method.metal"] = unit.fermions.is_metal
    if mesh := given.method.kpoints:
        keys["method.kpoints"] = tuple(np.ceil(np.divide(mesh, repeats)).astype(int).tolist())
    if given.leaves_open("scf.tolerance") and not given.scf.energy_tolerance:
        keys["scf.tolerance"] = SINGLE_PRECISION_TOLERANCE
    with warnings.catch_warnings(action="ignore"):  # The input's doubts have been shown already.
        return resolve(given.with_keys(keys), structure)
