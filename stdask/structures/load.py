"""From the [system] table to checked atoms in their cell."""

import math
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.units import Bohr

from stdask.arrays import Array
from stdask.errors import InputError, located
from stdask.input.limits import check_atom_count
from stdask.input.settings import SystemSettings
from stdask.structures.boxes import open_box
from stdask.structures.checks import check_atoms, check_cell, check_overlaps
from stdask.structures.electrons import net_charge, stated_spin
from stdask.structures.files import read_frame
from stdask.structures.molecules import joined_molecules, lattice_along
from stdask.structures.per_atom import with_atom_values
from stdask.structures.surfaces import in_one_piece, periodic_axes, touches_its_images
from stdask.system.boundary import OPEN, PARTLY_OPEN, PERIODIC, Pbc
from stdask.system.structure import Structure


def load_structure(system: SystemSettings, temperature: float = 0.0) -> Structure:
    """Read, check, repeat and box the structure. Errors name its file.

    The higher the `temperature`, as k_B T, the closer its atoms may be.
    """
    source = system.structure
    assert source is not None and not isinstance(source, tuple)
    with located(source if isinstance(source, Path) else "system.structure"):
        atoms, frame_note = _chosen_frame(source, system)
        check_atoms(atoms)
        repeat = system.repeat or (1, 1, 1)
        copies = math.prod(repeat)
        check_atom_count(len(atoms) * copies, f"system.repeat = {list(repeat)}")
        pbc = _boundary(atoms, system)
        if all(pbc):
            unit, note = _crystal(atoms, temperature)
        elif any(pbc):
            unit, note = _slab_or_wire(atoms, pbc, repeat, temperature), ""
        else:
            unit, note = _cluster(atoms, repeat, temperature)

        positions = _repeated(unit / Bohr, atoms.cell.array / Bohr, repeat)
        cell = atoms.cell.array * np.array(repeat)[:, None] / Bohr
        origin, box_note = np.zeros(3), ""
        if not all(pbc):
            cell, origin, box_note = open_box(positions, cell, system.vacuum, pbc)
        is_inferred = all(pbc) and system.boundary is None
        structure = Structure(
            numbers=np.tile(atoms.numbers, copies),
            positions=positions,
            cell=cell,
            origin=origin,
            pbc=pbc,
            note="; ".join(filter(None, [frame_note, note, box_note])),
            charge=net_charge(atoms) * copies,
            stated_spin=stated_spin(atoms),
            marked_open=tuple(np.flatnonzero(~atoms.pbc).tolist()) if is_inferred else (),
        )
        return with_atom_values(structure, atoms)


def _chosen_frame(source: Path | Atoms, system: SystemSettings) -> tuple[Atoms, str]:
    if isinstance(source, Path):
        return read_frame(source, system)
    if system.format or system.elements:
        raise InputError("system.format and system.elements are for a file, not an ase.Atoms")
    if (frame := system.frame) not in (None, 0, -1):
        raise InputError(f"system.frame is {frame}, but an ase.Atoms is a single frame")
    return source, ""


def _boundary(atoms: Atoms, system: SystemSettings) -> Pbc:
    """The axes that the calculation treats as periodic."""
    if system.boundary in PARTLY_OPEN:
        return periodic_axes(atoms, system.boundary)
    if system.boundary == "open" or (system.boundary is None and not atoms.pbc.any()):
        return OPEN
    missing = [name for name, vector in zip("abc", atoms.cell, strict=True) if not vector.any()]
    if len(missing) == 3 and system.boundary is None:
        return OPEN
    if missing:
        raise InputError(
            f"a periodic system needs three cell vectors, and this has no {', '.join(missing)}; "
            "give it a full cell (in ASE: atoms.center(vacuum=..., axis=...)), "
            'or set system.boundary to "slab", "wire" or "open"'
        )
    if system.vacuum is not None:
        raise InputError(
            "system.vacuum is for open boundaries only, and this structure is periodic; "
            'remove it, or set system.boundary = "open", "slab" or "wire"'
        )
    check_cell(atoms.cell.array)
    is_too_tight = system.boundary is None and touches_its_images(atoms)
    return tuple(atoms.pbc.tolist()) if is_too_tight else PERIODIC


def _crystal(atoms: Atoms, temperature: float) -> tuple[Array, str]:
    """The checked positions, wrapped into the cell, and a note."""
    cell = atoms.cell.array
    # What holds for the unit and its images holds for any number of copies.
    check_overlaps(atoms.numbers, atoms.positions, cell, temperature)
    # The nudge keeps an atom that rounding put just below a face from jumping across the cell.
    crossings = np.floor(atoms.positions @ np.linalg.inv(cell) + 1e-12)
    closed = [name for name, periodic in zip("abc", atoms.pbc, strict=True) if not periodic]
    note = f"taken as a supercell, periodic along {', '.join(closed)} too"
    return atoms.positions - crossings @ cell, note if 0 < len(closed) < 3 else ""


def _cluster(atoms: Atoms, repeat: tuple[int, ...], temperature: float) -> tuple[Array, str]:
    """The checked positions, with each molecule in one piece, and a note."""
    cell = atoms.cell.array
    repeated = _repeated_axes(cell, repeat)
    check_overlaps(atoms.numbers, atoms.positions, None, temperature)
    unit, note = joined_molecules(atoms)
    if repeated.any():
        check_cell(cell[repeated])
        try:
            check_overlaps(atoms.numbers, unit, lattice_along(cell, repeated, unit), temperature)
        except InputError:
            # Endless copies would overlap, but these few may not.
            numbers = np.tile(atoms.numbers, math.prod(repeat))
            check_overlaps(numbers, _repeated(unit, cell, repeat), None, temperature)
    return unit, note


def _slab_or_wire(atoms: Atoms, pbc: Pbc, repeat: tuple[int, ...], temperature: float) -> Array:
    """The checked positions, in one piece."""
    cell, unit = atoms.cell.array, in_one_piece(atoms, pbc)
    has_copies = _repeated_axes(cell, repeat) | pbc
    check_cell(cell[has_copies])
    check_overlaps(atoms.numbers, unit, lattice_along(cell, has_copies, unit), temperature)
    return unit


def _repeated_axes(cell: Array, repeat: tuple[int, ...]) -> Array:
    repeated = np.array(repeat) > 1
    if not cell[repeated].any(axis=1).all():
        raise InputError(f"system.repeat = {list(repeat)} needs a cell vector that is missing")
    return repeated


def _repeated(positions: Array, cell: Array, repeat: tuple[int, ...]) -> Array:
    """The positions in all copies of the cell, in the order of ASE's `Atoms.repeat`."""
    for vector, count in zip(cell[::-1], repeat[::-1], strict=True):
        positions = (np.arange(count)[:, None, None] * vector + positions).reshape(-1, 3)
    return positions
