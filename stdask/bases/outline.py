"""Which shells an element gets in each size of basis, and how far they reach."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers, covalent_radii, vdw_radii
from ase.units import Bohr

from stdask.bases.basis import Basis, Shell, fingerprint
from stdask.orbitals.pseudo_atom import default_cutoff, shells
from stdask.pseudopotentials.species import Species
from stdask.system.elements import NONMETALS

_NOBLE_GASES = (2, 10, 18, 36, 54, 86, 118)
# In a solid under pressure, a noble gas meets its neighbours at this share of its van der Waals
# radius.
_NOBLE_SHARE = 0.75
# In bohr: s and p functions reach the size's own length, plus this multiple of the atom's radius.
_REACH_PER_RADIUS, _LONGEST_REACH = 1.1, 10.0
# In bohr: each higher l ends this much sooner, and a metal's s electrons reach this much farther.
_SHORTER, _METAL_TAIL = 0.8, 1.2
# A soft atom meets harder ones in compounds, so its primitives go beyond its cutoff: by this
# factor, up to so many hartree.
_SOFT_FACTOR, _SOFT_CUTOFF = 1.45, 32.0


class _BasisSize(NamedTuple):
    """What a size of basis, such as dzp, gives to every element."""

    valence: int
    """The number of shells for each l that holds valence electrons."""
    polarisation: tuple[int, int]
    """The number of shells for the next two l."""
    reach: float
    """How far the s and p functions reach in bohr, before the atom's radius is added."""


_SIZES = {
    "dzp": _BasisSize(2, (1, 0), 4.8),
    "tzdp": _BasisSize(3, (2, 0), 5.4),
    "tzdpf": _BasisSize(3, (2, 1), 6.4),
}


def outline(species: Species, name: str) -> Basis:
    """The outline of the basis of size `name`: its shells and radii, with coefficients of zero."""
    size, cutoff = _SIZES[name], default_cutoff(species)
    wave_number = math.sqrt(2 * max(cutoff, min(_SOFT_FACTOR * cutoff, _SOFT_CUTOFF)))
    reach = min(size.reach + _REACH_PER_RADIUS * atomic_radius(species.symbol), _LONGEST_REACH)
    first_empty, empty_shells = _first_empty_degree(species.symbol), []
    for degree, count in enumerate(_shell_counts(species, size)):
        radius = reach - _SHORTER * max(degree + 1 - first_empty, 0)
        radius = round(radius + _METAL_TAIL * (degree == 0 and species.symbol not in NONMETALS), 1)
        primitives = max(math.ceil(wave_number * radius / math.pi - degree / 2), count + 2)
        empty_shells += [Shell(degree, radius, np.zeros(primitives))] * count
    return Basis(species.symbol, name, fingerprint(species), tuple(empty_shells))


def _shell_counts(species: Species, size: _BasisSize) -> list[int]:
    """The number of shells for each l."""
    number, (first, second) = atomic_numbers[species.symbol], size.polarisation
    counts = [*[size.valence] * _first_empty_degree(species.symbol), first, second]
    valence, bonds_with_d = _valence_degrees(number), _bonds_with_d(number)
    if 2 in valence:
        # It takes f functions to polarise a d shell.
        polarising = max(size.valence - 2 + second, int(bonds_with_d))
        counts[2:] = size.valence, size.valence if 3 in valence else polarising
    elif number > 10 and second:  # Beyond neon, the empty shells take part in bonds.
        counts[2:] = size.valence, second + (1 in valence)
    # From phosphorus on, the p block's oxides lose 0.1 to 0.3 eV per atom without an f shell.
    if number >= atomic_numbers["P"] and 1 in valence:
        counts[3] = max(counts[3], 1)
    semicore_shells = _semicore_shells(species)
    for degree, semicore in semicore_shells.items():
        outer = size.valence if degree in valence else first * (degree < 3)
        counts[degree] = max(counts[degree], semicore + outer)
    if _place(number)[0] <= 2 and semicore_shells[1]:
        # In a salt, the anions deform the semicore p shell of an alkali or alkaline earth metal.
        # That takes tight functions, beside the wide ones of the metal's own electrons.
        counts[2] = max(counts[2], 2)
        if number < atomic_numbers["K"]:
            counts[1] = max(counts[1], 3)
        else:
            counts[3] = max(counts[3], 1)
    if bonds_with_d and second:  # Their shells change much with the spin and the oxidation state.
        counts[1:3] = counts[1] + 1, counts[2] + 1
    return counts


def _first_empty_degree(symbol: str) -> int:
    return 1 if symbol in ("H", "He") else 2


def atomic_radius(symbol: str) -> float:
    """Half a typical bond, in bohr."""
    number = atomic_numbers[symbol]
    if number in _NOBLE_GASES and number < len(vdw_radii) and np.isfinite(vdw_radii[number]):
        return _NOBLE_SHARE * float(vdw_radii[number]) / Bohr
    return float(covalent_radii[number]) / Bohr


def _bonds_with_d(number: int) -> bool:
    """Whether the element bonds with d orbitals: all of the d and f blocks but Cu and Zn."""
    since, until = _place(number)
    return number > 20 and since >= 3 and until >= 6 and number not in (29, 30)


def is_early_transition_metal(symbol: str) -> bool:
    """Whether the element is in the groups 3 to 7, or is a lanthanide or an actinide."""
    since, until = _place(number := atomic_numbers[symbol])
    return number > 20 and since >= 3 and until >= 11


def _place(number: int) -> tuple[int, int]:
    """An element's place in its period, counted from 1, and the number of elements after it."""
    before = max((gas for gas in _NOBLE_GASES if gas < number), default=0)
    return number - before, min(gas for gas in _NOBLE_GASES if gas >= number) - number


def _valence_degrees(number: int) -> set[int]:
    since, until = _place(number)
    if number > 2 and until < 6:
        return {0, 1}
    # Calcium, strontium and barium bond with their empty d shells.
    if number < 20 or since == 1:
        return {0}
    return {0, 2, 3} if since > 3 and until > 14 else {0, 2}


def _semicore_shells(species: Species) -> Counter[int]:
    """For each l, the number of the free atom's shells that lie below the valence."""
    since, until = _place(number := atomic_numbers[species.symbol])
    if number > 2 and until < 6:
        outer = 8 - until
    else:  # A full f shell counts as semicore.
        outer = since - 14 if since + until == 32 and until <= 14 else since
    left, counts = species.valence - outer, Counter[int]()
    for shell in shells(species) if left > 1 else ():
        if left > 1:
            counts[shell.degree] += 1
            left -= 4 * shell.degree + 2
    return counts
