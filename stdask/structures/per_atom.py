"""What a structure says of each atom beyond its place: moment, motion, constraints, names."""

from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import AUT, Bohr

from stdask.arrays import Array
from stdask.structures.constraints import constraints_of, with_constraints
from stdask.system.structure import DALTON, NAME_KEYS, Structure

# The arrays that may hold moments: ASE's starting ones, then the results of other programs.
_MOMENT_COLUMNS = (
    *("initial_magmoms", "initial_magmom", "initial_magnetic_moments"),
    *("magmoms", "magmom", "magnetic_moments", "magnetic_moment", "local_moments", "moments"),
    *("spins", "spin"),
)
# The arrays in which other programs than ASE write velocities, each in a unit of its own.
_VELOCITY_COLUMNS = ("velocities", "velocity", "velo", "vel")
SHARES = "moments_are_shares"
"""A flag in `Atoms.info`: the magnetic moments are fractions of each atom's valence, not μ_B."""
# The arrays in which the readers of Quantum ESPRESSO's and VASP's files mark fixed coordinates.
_MASK_COLUMNS = ("fixed_cartesian", "fixed_along_cell")


def with_atom_values(structure: Structure, atoms: Atoms) -> Structure:
    """The structure, which is made of copies of `atoms`, with their values on each copy."""
    copies = len(structure.numbers) // len(atoms)
    moments, fault = _moments(atoms)
    moment_note = fault and f"its magnetic moments {fault}, and are not used"
    fixed, axes, others = _fixed(atoms)
    masses, velocities = _masses(atoms), _velocities(atoms)
    return replace(
        structure,
        magnetic_moments=None if moments is None else np.tile(moments, copies),
        moments_are_shares=bool(atoms.info.get(SHARES)),
        moment_fault=fault,
        fixed=None if fixed is None else np.tile(fixed, (copies, 1)),
        fixed_axes=axes,
        constrained=with_constraints(atoms, others) if others else None,
        names=_names(atoms, copies),
        given_masses=None if masses is None else np.tile(masses, copies),
        velocities=None if velocities is None else np.tile(velocities, (copies, 1)),
        note="; ".join(filter(None, [structure.note, moment_note])),
    )


def _masses(atoms: Atoms) -> Array | None:
    masses = atoms.arrays.get("masses", np.zeros(0))
    return masses * DALTON if masses.shape == (len(atoms),) and masses.dtype.kind in "fi" else None


def _velocities(atoms: Atoms) -> Array | None:
    """The velocities in atomic units, or NaN if the structure has some that cannot be used."""
    momenta = atoms.arrays.get("momenta", np.zeros(0))
    if momenta.shape != (len(atoms), 3) or momenta.dtype.kind not in "fi" or not momenta.any():
        has_others = any(np.any(atoms.arrays.get(name, 0)) for name in _VELOCITY_COLUMNS)
        return np.full((len(atoms), 3), np.nan) if has_others else None
    with np.errstate(all="ignore"):  # Only dynamics needs them, and refuses what is not finite.
        return atoms.get_velocities() * (AUT / Bohr)


def _names(atoms: Atoms, copies: int) -> dict[str, Array]:
    """The names of atoms, residues and chains. Each copy has residue numbers of its own."""
    names = {}
    for key, column in NAME_KEYS.items() if "residuenames" in atoms.arrays else ():
        values = atoms.arrays.get(column, np.zeros(0))
        kinds = {"residue_numbers": "iu", "hetero": "b"}.get(key, "UO")
        if values.shape != (len(atoms),) or values.dtype.kind not in kinds:
            continue
        if key == "residue_numbers":
            names[key] = (values + (np.ptp(values) + 1) * np.arange(copies)[:, None]).ravel()
        else:
            values = np.strings.strip(values.astype(str)) if "U" in kinds else values
            names[key] = np.tile(values, copies)
    return names


def _moments(atoms: Atoms) -> tuple[Array | None, str]:
    """The moments along their common axis, or else what is wrong with them."""
    present = {**getattr(atoms.calc, "results", {}), **atoms.arrays}
    columns = {name.lower(): values for name, values in present.items()}
    for name in _MOMENT_COLUMNS:
        moments = np.asarray(columns.get(name, 0))
        if moments.dtype.kind not in "fi" or not moments.any():
            continue
        if moments.shape not in ((len(atoms),), (len(atoms), 3)):
            continue
        if not np.isfinite(moments).all():
            return None, "are not all numbers"
        if moments.ndim == 1:
            return moments.astype(float), ""
        longest = moments[np.linalg.norm(moments, axis=1).argmax()]
        axis = longest / np.linalg.norm(longest) * np.sign(longest[np.abs(longest).argmax()])
        if np.abs(np.cross(moments, axis)).max() > 0.01 * np.linalg.norm(longest):
            return None, "are not collinear"
        return moments @ axis, ""
    return None, ""


def _fixed(atoms: Atoms) -> tuple[Array | None, Array | None, list[Any]]:
    """The fixed mask (atoms × 3), the cell vectors if it refers to those, and other constraints."""
    if not (atoms.constraints or atoms.arrays.keys() & _MASK_COLUMNS):
        return None, None, []
    from ase.constraints import FixAtoms, FixCartesian, FixScaled

    free = np.zeros((len(atoms), 3), dtype=bool)
    cartesian, scaled = (free | atoms.arrays.get(name, False) for name in _MASK_COLUMNS)
    others = []
    for constraint in atoms.constraints:
        if isinstance(constraint, FixAtoms | FixCartesian | FixScaled):
            mask = scaled if isinstance(constraint, FixScaled) else cartesian
            mask[constraint.index] |= getattr(constraint, "mask", True)
        else:
            others.append(constraint)
    cell = atoms.cell.complete().array
    along_cell = np.ptp(scaled * 1, axis=1).any() and (cell != np.diag(cell.diagonal())).any()
    if along_cell and np.ptp(cartesian * 1, axis=1).any():
        wholly = cartesian.all(axis=1, keepdims=True)
        others += constraints_of(cartesian & ~wholly, np.eye(3))
        cartesian &= wholly
    fixed = cartesian | scaled
    return fixed if fixed.any() else None, cell / Bohr if along_cell else None, others
