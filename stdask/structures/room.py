"""How much vacuum the electrons of the atoms need before an open face. Lengths are in bohr.

Plane waves wrap around an open box, so an atom near a face bonds to its own image. Atomic orbitals
lose the part that lies beyond the face. Both errors fall as the atom's density does.
"""

import numpy as np
from ase.data import atomic_numbers, chemical_symbols, covalent_radii
from ase.units import Bohr, Hartree

from stdask.arrays import Array
from stdask.structures.boxes import Vacuum, face_distances, room_in
from stdask.system.elements import NONMETALS
from stdask.system.structure import Structure

ERROR_AT_REACH = 1.5e-3 / Hartree
"""What one face adds to a free atom's energy in plane waves, if it lies at the atom's reach."""
# Each element's reach, from workflows/bases/atom_reaches.py. Heavier elements count as barium.
_TABLE = """
H:6.6 He:4.7 Li:10.6 Be:8.3 B:8.1 C:7.3 N:6.6 O:6.1 F:5.6 Ne:5.3 Na:10.7 Mg:9.2 Al:9.9 Si:9.0
P:8.2 S:7.5 Cl:7.0 Ar:6.5 K:12.0 Ca:10.6 Sc:10.1 Ti:9.7 V:9.5 Cr:9.2 Mn:9.0 Fe:8.8 Co:8.6 Ni:8.5
Cu:8.3 Zn:8.2 Ga:9.8 Ge:9.1 As:8.5 Se:7.9 Br:7.5 Kr:7.0 Rb:12.3 Sr:11.2 Y:10.6 Zr:10.1 Nb:9.8
Mo:9.6 Tc:9.3 Ru:9.2 Rh:9.0 Pd:8.9 Ag:8.8 Cd:8.7 In:10.1 Sn:9.6 Sb:9.0 Te:8.5 I:8.1 Xe:7.7
Cs:13.1 Ba:12.0 La:11.8 Ce:11.7 Pr:11.6 Nd:11.5 Pm:11.4 Sm:11.4 Eu:11.3 Gd:11.2 Tb:11.2 Dy:11.1
Ho:11.1 Er:11.0 Tm:11.0 Yb:10.9 Lu:10.5 Hf:10.0 Ta:9.7 W:9.5 Re:9.3 Os:9.2 Ir:9.0 Pt:8.9 Au:8.8
Hg:8.7 Tl:10.2 Pb:9.7 Bi:9.3 Po:8.8 At:8.4 Rn:8.0
"""
_BY_SYMBOL = dict(entry.split(":") for entry in _TABLE.split())
_REACHES = np.array(
    [_BY_SYMBOL.get(symbol, _BY_SYMBOL["Ba"]) for symbol in chemical_symbols], float
)
# The error falls by about so many e-folds over one reach, for every element.
_DECAY = 9.5
# Covalent bonds shorten a reach to this share, as measured for water and acetylene.
_BONDED_SHARE = 0.92
_COVALENT = [atomic_numbers[symbol] for symbol in NONMETALS - {"He", "Ne", "Ar", "Kr", "Xe", "Rn"}]
_NONMETALS = [atomic_numbers[symbol] for symbol in NONMETALS]
# In a piece of metal, atomic orbitals have tails, and need this share of a reach, as in Na₃.
_SHARE_OF_TAILS = 0.8
# One more electron lengthens an atom's reach by this share, as measured for Cl⁻.
_STRETCH_PER_ELECTRON = 0.35
# Errors per atom, summed over the faces: the most in a box that is kept, and that of a new box.
_TOLERATED_ERROR, _WANTED_ERROR = 2.5e-3 / Hartree, 1e-3 / Hartree
_STEP = 0.5
# Without orbitals, the density fades within so many covalent radii. Aluminium's needs 7.8 bohr.
_VACUUM_PER_RADIUS = 3.4


def needed_vacuum(
    structure: Structure, charge: float, share: float, leeway: float = 1.0
) -> float | None:
    """The vacuum that gives every atom room, or None if the structure's own box has enough.

    The orbitals need this `share` of the reach that they have in plane waves. The own box may
    err `leeway` times as much as usual.
    """
    if len(structure.numbers) > 1 and np.isin(structure.numbers, _NONMETALS).mean() < 0.5:
        share = max(share, _SHARE_OF_TAILS)
    reaches = share * _reaches(structure.numbers, charge)
    positions = structure.positions - structure.origin
    distances = face_distances(positions, structure.cell, structure.pbc)
    if _largest_error(distances, reaches) <= leeway * _TOLERATED_ERROR:
        return None
    depths, vacuum = distances - distances.min(axis=0), _STEP
    while _largest_error(depths + vacuum, reaches) > _WANTED_ERROR:
        vacuum += _STEP
    return vacuum


def vacuum_for_large_atoms(structure: Structure) -> float:
    """The vacuum for a density without orbitals, if it exceeds that of a default box; else zero.

    A cell of the user's own is kept, and is told by its other vacuum.
    """
    needed = _VACUUM_PER_RADIUS * float(covalent_radii[structure.numbers].max()) / Bohr
    default = Vacuum.of(structure.pbc).default
    return needed if needed > default and np.isclose(room_in(structure).min(), default) else 0.0


def _reaches(numbers: Array, charge: float) -> Array:
    reaches = _REACHES[numbers]
    if len(numbers) > 1:
        reaches[np.isin(numbers, _COVALENT)] *= _BONDED_SHARE
    # A net charge shifts the levels by the inverse of the system's radius.
    return reaches * (1 - _STRETCH_PER_ELECTRON * np.clip(charge / np.cbrt(len(numbers)), -1, 1))


def _largest_error(distances: Array, reaches: Array) -> float:
    by_face = ERROR_AT_REACH * np.exp(_DECAY * (1 - distances / reaches[:, None]))
    return float(by_face.sum(axis=1).max())
