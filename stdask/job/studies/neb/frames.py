"""The structures that the input gives for a path, checked against each other. Lengths in bohr."""

from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.geometry import find_mic
from ase.units import Bohr
from scipy.optimize import linear_sum_assignment

from stdask.arrays import Array
from stdask.errors import InputError, located
from stdask.input.neb import MOST_IMAGES
from stdask.input.settings import Settings
from stdask.job.stepping.optimiser import longest_row
from stdask.job.studies.neb.first_path import Neighbours
from stdask.job.studies.neb.freedom import ImageFreedom
from stdask.structures.checks import atom_name
from stdask.structures.files import read_frames
from stdask.structures.load import load_structure
from stdask.structures.molecules import joined_molecules
from stdask.system.boundary import boundary_name
from stdask.system.structure import Structure

# Two ends count as one if no atom is farther than this, 0.1 Å, from its counterpart.
SAME_PLACE = 0.1 / Bohr
# Files round positions and cells by less than this, 0.005 Å.
_ROUNDING = 0.005 / Bohr
# Atoms that travel more than this, 1 Å, may be permuted. So many of them are looked at.
_FAR, _MOST_TRAVELLERS = 1 / Bohr, 300
# Atoms are permuted if another order leaves less than this share of their squared travel.
_SHORTER = 0.5
# Atoms are bonded within this multiple of the sum of their covalent radii.
_BOND = 1.25


@dataclass(frozen=True, eq=False)
class Frames:
    """The ends, and any frames between them."""

    positions: Array
    """Frames × atoms × 3. No atom jumps across the cell from one frame to the next."""
    first: Structure
    last: Structure
    """The ends as they were read, with their own magnetic moments."""

    @classmethod
    def of(cls, settings: Settings, freedom: ImageFreedom) -> "Frames":
        start = freedom.constraints.start
        others = _structures(settings)
        chain = [_in_one_piece(start, freedom)]
        for name, structure in others.items():
            with located(name):
                _check_alike(start, structure, has_fixed_key=settings.neb.fixed is not None)
                chain.append(_following(chain[-1], structure, freedom))
        structures = list(others.values())
        if settings.neb.path is None:
            frames = cls(np.array(chain), start, structures[-1])
        else:
            frames = cls(np.array(chain[1:]), structures[0], structures[-1])
        names = list(others)[1 - len(frames.positions) :]
        for name, (before, after) in zip(names, pairwise(frames.positions), strict=True):
            with located(name):
                _check_order(start, before, after)
        if longest_row(frames.positions[-1] - frames.positions[0]) < SAME_PLACE:
            raise InputError(f"{names[-1]}: is the same as the first end, so there is no path")
        return frames


def _structures(settings: Settings) -> dict[str, Structure]:
    """The final structure or the frames of the path, by their names in messages."""
    neb, system, sources = settings.neb, settings.system, {}
    file, own = neb.path if neb.final is None else neb.final, system.structure
    if file is None:
        raise InputError("neb: needs `final`, the other end, or `path`, a file with all images")
    is_alike = isinstance(file, Path) and isinstance(own, Path) and file.suffix == own.suffix
    system = system.model_copy(update={"frame": None} | ({} if is_alike else {"format": None}))
    if neb.final is not None:
        sources["neb.final"] = neb.final
    else:
        with located("neb.path"):
            frames = read_frames(file, system) if isinstance(file, Path) else file
            if not 2 <= len(frames) <= MOST_IMAGES + 2:
                raise InputError(f"needs 2 to {MOST_IMAGES + 2} frames, and has {len(frames)}")
        sources = {f"neb.path, frame {number}": frame for number, frame in enumerate(frames)}
    structures = {}
    for name, source in sources.items():
        keys = {} if isinstance(source, Path) else {"format": None, "elements": None}
        try:
            structures[name] = load_structure(
                system.model_copy(update={"structure": source} | keys)
            )
        except InputError as error:
            raise InputError(f"{name}: {str(error).removeprefix('system.structure: ')}") from None
    return structures


def _check_alike(start: Structure, other: Structure, has_fixed_key: bool) -> None:
    if other.formula != start.formula:
        raise InputError(
            f"has {len(other.numbers)} atoms, {other.formula}, but system.structure has "
            f"{len(start.numbers)}, {start.formula}; a path keeps its atoms"
        )
    for atom in np.flatnonzero(other.numbers != start.numbers)[:1]:
        raise InputError(
            f"has {atom_name(other.numbers, atom)} where system.structure has "
            f"{atom_name(start.numbers, atom)}; list the atoms in the same order"
        )
    if other.pbc != start.pbc:
        raise InputError(
            f"its boundary is {boundary_name(other.pbc)}, but that of system.structure is "
            f"{boundary_name(start.pbc)}; give both the same cell and pbc"
        )
    if (change := np.abs(start.with_lattice(other.cell) - start.cell).max()) > _ROUNDING:
        raise InputError(
            f"its cell differs from that of system.structure by {change * Bohr:.3g} Å; a path "
            "keeps its cell, so relax both ends in the same one"
        )
    if other.charge and other.charge != start.charge:
        raise InputError(
            f"has a charge of {other.charge:g}, but system.structure has {start.charge:g}"
        )
    if other.stated_spin and start.stated_spin and other.stated_spin != start.stated_spin:
        raise InputError(
            f"has {other.stated_spin}, but system.structure has {start.stated_spin}; a path "
            "keeps its spin"
        )
    fixes_others = other.fixed is not None and np.any(other.fixed != start.fixed)
    if not has_fixed_key and (fixes_others or (other.constrained and not start.constrained)):
        raise InputError(
            "has other constraints than system.structure, whose own hold for all images; make "
            "them the same, or give neb.fixed"
        )


def _in_one_piece(structure: Structure, freedom: ImageFreedom) -> Array:
    """The positions. A molecule in a supercell must be whole before it can be turned."""
    if not (freedom.turns_freely and all(structure.pbc)):
        return structure.positions
    atoms = Atoms(
        structure.numbers, structure.positions * Bohr, cell=structure.cell * Bohr, pbc=True
    )
    return joined_molecules(atoms)[0] / Bohr


def _following(before: Array, structure: Structure, freedom: ImageFreedom) -> Array:
    """The structure's positions, as near to `before` as the lattice and rigid motions allow."""
    positions = _in_one_piece(structure, freedom)
    if not freedom.turns_freely:
        positions = before + _shortest(positions - before, freedom.constraints.start)
    positions = freedom.aligned(positions, before)
    allowed = freedom.moved(before, positions - before)
    misses = np.linalg.norm(allowed - positions, axis=1)
    if misses.max() > _ROUNDING:
        raise InputError(
            f"{atom_name(structure.numbers, int(misses.argmax()))} is fixed or constrained, but "
            f"lies {misses.max() * Bohr:.3g} Å from where system.structure holds it"
        )
    return allowed


def _check_order(structure: Structure, before: Array, after: Array) -> None:
    """Refuse a frame that repeats the one before it, or whose atoms are evidently permuted."""
    travels = np.linalg.norm(after - before, axis=1)
    if travels.max() < _ROUNDING:
        raise InputError("is the same as the structure before it, so there is no path between them")
    far = np.flatnonzero(travels > _FAR)[:_MOST_TRAVELLERS]
    if len(far) < 2:
        return
    ways = _shortest((after[far] - before[far, None]).reshape(-1, 3), structure)
    costs, numbers = np.sum(ways**2, axis=1).reshape(len(far), -1), structure.numbers[far]
    rows, partners = linear_sum_assignment(np.where(numbers == numbers[:, None], costs, np.inf))
    if costs[rows, partners].sum() >= _SHORTER * costs.trace():
        return
    swapped = np.flatnonzero(rows != partners)
    bonds_before, bonds_after = (_bonds(structure, end, far[swapped]) for end in (before, after))
    if bonds_before and bonds_before == bonds_after:
        return  # A group turns as a whole, as a methyl does.
    worst = swapped[travels[far[swapped]].argmax()]
    atom, partner = (atom_name(structure.numbers, far[row]) for row in (worst, partners[worst]))
    raise InputError(
        f"its atoms seem to be in another order: {atom} would travel "
        f"{travels[far[worst]] * Bohr:.2f} Å, though {partner} ends "
        f"{np.sqrt(costs[worst, partners[worst]]) * Bohr:.2f} Å from its start. Make this "
        "structure by moving atoms of the first, and not by deleting another atom. If they do "
        "trade places, give neb.path with frames between"
    )


def _bonds(structure: Structure, positions: Array, atoms: Array) -> set[tuple[float, ...]]:
    """The bonds of some atoms, each as its two atoms and the lattice vector between them."""
    pairs = Neighbours.of(structure, positions[None], _BOND)
    table = np.column_stack([pairs.first, pairs.second, pairs.shifts.round(3)])
    return set(map(tuple, table[np.isin(pairs.first, atoms)].tolist()))


def _shortest(vectors: Array, structure: Structure) -> Array:
    """The vectors less lattice vectors. One that is about as short as its images stays as it is."""
    shortest, lengths = find_mic(vectors, structure.cell, structure.pbc)
    is_short = np.linalg.norm(vectors, axis=1) < lengths + _ROUNDING
    return np.where(is_short[:, None], vectors, shortest)
