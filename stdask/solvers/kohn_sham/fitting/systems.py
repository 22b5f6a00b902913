"""The small systems that an element is fitted to, and others that it is then tested in.

They need only be plausible, and varied. Each is strained and rattled, so that no shell is spared by
symmetry. Only the element's radius goes in.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr

from stdask.arrays import Array, Shape
from stdask.bases.outline import atomic_radius, is_early_transition_metal
from stdask.system.elements import NONMETALS

_FCC = (1 - np.eye(3)) / np.sqrt(2)
_BCC = (1 - 2 * np.eye(3)) / np.sqrt(3)
# The lattice for a bond length of one, and the second atom's place along the cell's diagonal.
_DIAMOND, _ROCK_SALT, _CAESIUM_CHLORIDE = (
    (_FCC * np.sqrt(8 / 3), 0.25),
    (_FCC * np.sqrt(2), 0.5),
    (np.eye(3) * 2 / np.sqrt(3), 0.5),
)
_SHEAR = np.array([[1.0, 0.03, 0.0], [0.03, 1.03, -0.02], [0.0, -0.02, 0.97]])
# How far the atoms of crystals and of molecules are displaced, in bohr.
_RATTLE, _MOLECULE_RATTLE = 0.12, 0.05
# The vacuum around a layer or a dimer: so many bohr, and a multiple of the atoms' size.
_VACUUM, _VACUUM_PER_RADIUS = 8.0, 1.6
# The least distance between atoms of one element in a close-packed crystal, in bohr.
_CLOSEST_PACKING = 4.4
# The bohr between a molecule and its images. The wide gap leaves room for long tails.
_GAP, _WIDE_GAP = 7.5, 11.0
# Molecules of ASE's G2 set, with their weights. Chemists meet these elements mostly as such.
_MOLECULES = {
    "H2O": 3.0,
    "NH3": 1.0,
    "CH3OH": 1.0,
    "HCOOH": 1.0,
    "C2H4": 1.0,
    "HCN": 0.5,
    "H2CO": 0.5,
    "N2H4": 0.5,
    "CH4": 0.5,
}
_IN_WIDE_BOXES = ("H2O", "NH3", "H2CO")
# Each anion is a molecule without the atom of this index.
_ANIONS = {"hydroxide": ("H2O", 1), "formate": ("HCOOH", 3), "amide": ("NH3", 1)}
_WEIGHT_OF_ANIONS = 0.4
_ORGANIC = ("H", "C", "N", "O")
_WEIGHT_OF_ORGANIC_CRYSTALS = 0.1


@dataclass(frozen=True, eq=False)
class System:
    """A small periodic structure in which a basis is fitted or tested. Lengths are in bohr."""

    name: str
    symbols: tuple[str, ...]
    positions: Array
    cell: Array
    mesh: Shape
    weight: float = 1.0
    """The system's weight in the fit, which is zero for a test."""
    is_bulk: bool = True
    """Whether the cell has no vacuum, so that its empty bands mean something."""
    charge: int = 0


def systems_for(symbol: str) -> list[System]:
    if symbol not in _ORGANIC:
        return [*_of_element(symbol), *_compounds(symbol, 1.0), *_tests(symbol)]
    crystals = [] if symbol == "H" else _compounds(symbol, _WEIGHT_OF_ORGANIC_CRYSTALS)
    bond, weight = 2 * atomic_radius(symbol), _WEIGHT_OF_ORGANIC_CRYSTALS
    if symbol == "C":
        crystals = [*crystals, _binary("diamond", "C", "C", _DIAMOND, 1.02 * bond, 1.0)]
    else:
        crystals = [*crystals, _dimer(symbol, 1.4 if symbol == "H" else 0.86 * bond, 3 * weight)]
    if symbol == "H":
        crystals += [_salt(symbol, weight)]
    return [*_molecules(symbol), *crystals, *_organic_tests(symbol)]


def _of_element(symbol: str) -> list[System]:
    bond = 2 * atomic_radius(symbol)
    packed = max(1.1 * bond, _CLOSEST_PACKING)
    height = _VACUUM + _VACUUM_PER_RADIUS * bond
    layer = np.array([[packed, 0, 0], [0.45 * packed, 0.9 * packed, 0], [0, 0, height]])
    origin = np.zeros((1, 3))
    return [
        _simple("dense fcc", symbol, 0.94 * packed * _FCC),
        _simple("wide fcc", symbol, 1.12 * packed * _FCC),
        _binary("diamond", symbol, symbol, _DIAMOND, 1.04 * bond),
        System(f"{symbol} layer", (symbol,), origin, layer, (2, 2, 1), 1.0, False),
        _dimer(symbol, bond, 0.5),
    ]


def _compounds(symbol: str, weight: float) -> list[System]:
    oxide, hydride = (atomic_radius(symbol) + atomic_radius(anion) for anion in "OH")
    packed = _CLOSEST_PACKING / np.sqrt(2)
    systems = [
        _binary("rock salt", symbol, "O", _ROCK_SALT, max(1.02 * oxide, packed), weight),
        _binary("zincblende", symbol, "O", _DIAMOND, max(0.9 * oxide, 2.8), weight),
        _binary("zincblende", symbol, "H", _DIAMOND, max(1.02 * hydride, 2.5), weight),
    ]
    if is_early_transition_metal(symbol):  # Its higher oxides have far shorter bonds.
        systems += [
            _binary("short zincblende", symbol, "O", _DIAMOND, 0.8 * oxide),
            _dioxide(symbol, 0.88 * oxide),
        ]
    return [*systems, _salt(symbol, max(weight, 0.5))] if symbol in NONMETALS else systems


def _dioxide(symbol: str, bond: float) -> System:
    name, cell = f"{symbol}O2 fluorite", bond * _DIAMOND[0] @ _SHEAR
    positions = np.outer([0, 0.25, 0.75], cell.sum(axis=0)) + _noise(name, 3, _RATTLE)
    return System(name, (symbol, "O", "O"), positions, cell, (2, 2, 1))


def _salt(symbol: str, weight: float) -> System:
    """A lithium salt, in which the element is an anion."""
    bond = atomic_radius(symbol) + atomic_radius("Li") + (0.8 if symbol == "H" else 0.25)
    return _binary("rock salt", symbol, "Li", _ROCK_SALT, bond, weight)


def _molecules(symbol: str) -> Iterator[System]:
    for name, weight in _MOLECULES.items():
        if symbol in (atoms := molecule(name)).symbols:
            yield _boxed(name, atoms, weight, _WIDE_GAP if name in _IN_WIDE_BOXES else _GAP)
    for name, (acid, proton) in _ANIONS.items():
        del (atoms := molecule(acid))[proton]
        if symbol in atoms.symbols:
            yield replace(_boxed(name, atoms, _WEIGHT_OF_ANIONS, _WIDE_GAP), charge=-1)
    if symbol in ("H", "O"):
        # Each molecule gives one hydrogen bond to an image, and takes one.
        atoms, cell = molecule("H2O"), np.array([[0, 4.3, -3.2], [5.9, 0.5, 0.9], [1.0, 3.6, 5.0]])
        yield System("ice", tuple(atoms.symbols), atoms.positions / Bohr, cell, (2, 1, 1), 3.0)


def _tests(symbol: str) -> list[System]:
    bond = max(2.12 * atomic_radius(symbol), _CLOSEST_PACKING)
    oxide = 1.08 * (atomic_radius(symbol) + atomic_radius("O"))
    return [
        _simple("bcc", symbol, bond * _BCC, 0.0),
        _binary("caesium chloride", symbol, "O", _CAESIUM_CHLORIDE, max(oxide, 3.7), 0.0),
    ]


def _organic_tests(symbol: str) -> list[System]:
    return [
        _boxed(name, molecule(name), 0.0)
        for name in ("H3CNH2", "CO2", "H2O2")
        if symbol in molecule(name).symbols
    ]


def _simple(name: str, symbol: str, cell: Array, weight: float = 1.0) -> System:
    return System(f"{symbol} {name}", (symbol,), np.zeros((1, 3)), cell @ _SHEAR, (2, 2, 2), weight)


def _binary(
    name: str, first: str, second: str, kind: tuple[Array, float], bond: float, weight: float = 1.0
) -> System:
    name = f"{first}{second * (second != first)} {name}"
    cell = bond * kind[0] @ _SHEAR
    positions = np.outer([0, kind[1]], cell.sum(axis=0)) + _noise(name, 2, _RATTLE)
    return System(name, (first, second), positions, cell, (2, 2, 1), weight)


def _dimer(symbol: str, bond: float, weight: float) -> System:
    width = _VACUUM + _VACUUM_PER_RADIUS * atomic_radius(symbol)
    positions = np.outer([0, bond], [0, 0, 1])
    cell = np.array(
        [
            [width, 0, 0],
            [width / 2, 0.87 * width, 0],
            [width / 2, 0.29 * width, 0.82 * width + bond],
        ]
    )
    return System(f"{symbol}2", (symbol,) * 2, positions, cell, (1, 1, 1), weight, False)


def _boxed(name: str, atoms: Atoms, weight: float, gap: float = _GAP) -> System:
    positions = atoms.positions / Bohr + _noise(name, len(atoms), _MOLECULE_RATTLE)
    cell = np.diag(np.ptp(positions, axis=0) + gap)
    return System(name, tuple(atoms.symbols), positions, cell, (1, 1, 1), weight, False)


def _noise(name: str, atoms: int, size: float) -> Array:
    """Random displacements, which are the same for the same name."""
    return size * np.random.default_rng(zlib.crc32(name.encode())).uniform(-1.5, 1.5, (atoms, 3))
