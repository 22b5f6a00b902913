"""Born charges, which split a polar crystal's longitudinal optical modes from the transverse."""

from typing import NamedTuple

import numpy as np
from ase.data import chemical_symbols
from phonopy import Phonopy
from phonopy.file_IO import parse_BORN

from stdask.arrays import Array
from stdask.errors import InputError, located
from stdask.input.phonons import PhononSettings

# Given charges may miss neutrality and the crystal's symmetry by this share of the largest.
_ROUGHNESS = 0.1


class Polarisation(NamedTuple):
    """The response of a crystal to a uniform electric field."""

    born_charges: Array
    """Ω ∂P/∂u for each atom of the input's cell, as atoms × field × displacement."""
    permittivity: Array
    """The tensor ε∞ of the electrons alone."""


def may_be_polar(phonopy: Phonopy) -> bool:
    """Whether symmetry allows Born charges: whether anything is left of arbitrary ones."""
    arbitrary = np.random.default_rng(0).normal(size=(len(phonopy.primitive), 3, 3))
    return bool(np.abs(_allowed(arbitrary, phonopy)).max() > 0.01)


def given_polarisation(table: PhononSettings, phonopy: Phonopy) -> Polarisation | None:
    """The checked Born charges and permittivity of the input, if it has any."""
    if table.born_file:
        with located(f"phonons.born_file: {table.born_file}"):
            return _checked(_from_file(table, phonopy), phonopy)
    if table.born_charges is None:
        return None
    with located("phonons"):
        given = Polarisation(_by_atom(table, phonopy), np.array(table.permittivity))
        return _checked(given, phonopy)


def _from_file(table: PhononSettings, phonopy: Phonopy) -> Polarisation:
    assert table.born_file
    tolerance = phonopy.symmetry.tolerance
    try:
        read = parse_BORN(phonopy.primitive, tolerance, filename=table.born_file)
    except Exception as error:  # phonopy's parser has errors of its own, and passes on others.
        raise InputError(f"phonopy cannot read it as a BORN file: {error}") from None
    return Polarisation(read["born"], read["dielectric"])


def _by_atom(table: PhononSettings, phonopy: Phonopy) -> Array:
    given, symbols = table.born_charges, [chemical_symbols[z] for z in phonopy.unitcell.numbers]
    assert given is not None
    if isinstance(given, dict):
        if given.keys() != set(symbols):
            raise InputError(f"born_charges must name {', '.join(sorted(set(symbols)))}, no other")
        return np.array([given[symbol] for symbol in symbols])
    if len(given) != len(symbols):
        raise InputError(f"born_charges has {len(given)} entries for {len(symbols)} atoms")
    return np.array(given)


def _checked(given: Polarisation, phonopy: Phonopy) -> Polarisation:
    charges, permittivity = given
    if not (np.isfinite(charges).all() and np.isfinite(permittivity).all()):
        raise InputError("the Born charges and the permittivity must be finite")
    if np.linalg.eigvalsh(permittivity + permittivity.T).min() < 2:
        raise InputError("the permittivity must be at least 1 in every direction")
    allowed = _allowed(charges, phonopy)
    if (miss := np.abs(allowed - charges).max()) > _ROUGHNESS * np.abs(charges).max():
        raise InputError(
            "the Born charges must add up to zero and have the crystal's symmetry, but miss that "
            f"by {miss:.2g}; check their signs, their order and their axes"
        )
    return Polarisation(allowed, permittivity)


def _allowed(charges: Array, phonopy: Phonopy) -> Array:
    """The nearest charges that add up to zero and have the crystal's symmetry."""
    symmetry, columns = phonopy.primitive_symmetry, phonopy.primitive.cell.T
    rotations = columns @ symmetry.symmetry_operations["rotations"] @ np.linalg.inv(columns)
    pairs = zip(rotations, symmetry.atomic_permutations, strict=True)
    mean = np.mean([turn.T @ charges[images] @ turn for turn, images in pairs], axis=0)
    return mean - mean.mean(axis=0)
