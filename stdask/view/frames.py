"""The atoms of a result, or the steps of a relaxation, in any format that ASE writes."""

import os
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixCartesian, FixScaled
from ase.io.formats import UnknownFileTypeError, filetype, ioformats, open_with_compression
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree

from stdask.arrays import Array
from stdask.errors import InputError, StdaskWarning
from stdask.orbitals.occupations import zero_smearing_energy
from stdask.storage.constraints import read_constraints
from stdask.storage.files import new_file
from stdask.storage.result import open_store
from stdask.storage.steps import read_steps
from stdask.structures.constraints import constraints_of, names_of
from stdask.structures.given_atoms import GivenAtoms
from stdask.system.structure import LEAST_MOMENT
from stdask.view import atom_values
from stdask.view.pdb import pdb_lines

# These formats get every step of a relaxation, unless only the last is asked for.
_TRAJECTORY_FORMATS = ("extxyz", "xyz", "traj", "vasp-xdatcar")
# These formats need no cell. In others, an open box and its atoms are shifted to the origin.
_WITHOUT_CELL = ("extxyz", "xyz", "traj", "json", "proteindatabank")
_WITH_RESULTS = ("extxyz", "traj", "json")
_WITH_ALL_CONSTRAINTS = ("traj", "json")


def structure_format(path: Path, name: str | None) -> str | None:
    """ASE's name for the format `name`, or else for that of `path`. None if ASE writes no such."""
    if name is None:
        try:
            name = filetype(os.fspath(path.with_suffix(path.suffix.lower())), read=False)
        except UnknownFileTypeError:
            return None
    name = {"poscar": "vasp", "pdb": "proteindatabank"}.get(name, name)
    return name if name in ioformats and ioformats[name].can_write else None


def export_atoms(result: Path, path: Path, kind: str, every_step: bool | None) -> int:
    """Write the atoms, and return how many frames. If `every_step` is None, the format decides."""
    store = open_store(result)
    if "positions" not in store:
        raise InputError(f"{result}: is of a model, and has no atoms")
    if every_step and ioformats[kind].single:
        raise InputError(f"a {kind} file holds one frame; write the trajectory as .extxyz or .traj")
    if every_step and "step_positions" not in store:
        raise InputError(f"{result}: has no steps, which only stdask relax stores")
    if every_step is None:
        every_step = kind in _TRAJECTORY_FORMATS and "step_positions" in store
    given = read_constraints(store)
    kept = given if kind in _WITH_ALL_CONSTRAINTS else None
    frames = _steps(store, kind, kept) if every_step else [_final(store, kind, kept)]
    if given and not kept:
        warnings.warn(
            f"{path}: this format cannot hold {names_of(given.atoms.constraints)}, so a relaxation "
            "of it would not keep to them; .traj and .json hold every constraint",
            StdaskWarning,
            stacklevel=2,
        )
    if "spin_density" in store:
        _add_moments(frames, store, path, kind)
    if kind in _WITH_RESULTS:
        _add_charges(frames[-1], store, path)
    # ASE needs the file's own name, to see whether it is to be packed.
    with tempfile.TemporaryDirectory() as folder, new_file(path) as file:
        draft = Path(folder, path.name)
        if kind == "proteindatabank":
            lines = pdb_lines(frames, atom_values.names(store), atom_values.charges(store, path))
            with open_with_compression(str(draft), "wb") as text:
                text.writelines(f"{line}\n".encode("ascii", "replace") for line in lines)
        else:
            _write_with_ase(draft, frames, kind, path)
        with draft.open("rb") as written:
            shutil.copyfileobj(written, file)
    return len(frames)


def _write_with_ase(draft: Path, frames: list[Atoms], kind: str, path: Path) -> None:
    try:
        ase.io.write(draft, frames, kind, parallel=False)
    except OSError:
        raise
    except Exception as error:  # Each of ASE's writers has needs and errors of its own.
        raise InputError(f"{path}: ASE cannot write these atoms as {kind}: {error}") from None


def _add_charges(atoms: Atoms, store: Any, path: Path) -> None:
    if (charges := atom_values.charges(store, path)) is not None:
        atoms.calc.results["charges"] = charges
    if "dipole" in store.attrs:
        atoms.calc.results["dipole"] = np.array(store.attrs["dipole"]) * Bohr


def _add_moments(frames: list[Atoms], store: Any, path: Path, kind: str) -> None:
    """Give every frame the final magnetic moments, so that a run from any of them starts there."""
    if (moments := atom_values.moments(store, path)) is None:
        return
    if kind in _WITH_RESULTS:
        for atoms in frames:
            atoms.set_initial_magnetic_moments(moments)
            atoms.calc.atoms = atoms.copy()  # or ASE would take its results for outdated
        frames[-1].calc.results["magmoms"] = moments
    elif np.abs(moments).max() > LEAST_MOMENT:
        warnings.warn(
            f"{path}: this format has no magnetic moments, so a run on it may end in another "
            "state; .extxyz and .traj keep them",
            StdaskWarning,
            stacklevel=2,
        )


def _final(store: Any, kind: str, given: GivenAtoms | None) -> Atoms:
    facts = store.attrs
    atoms = _atoms(store, kind, given, store["positions"][...], np.array(facts["cell"]))
    forces = store["forces"][...] if "forces" in store else None
    energies = _energies(store, facts["energy"], facts.get("entropy_term", 0.0))
    _attach(atoms, energies, forces, facts.get("stress"))
    return atoms


def _steps(store: Any, kind: str, given: GivenAtoms | None) -> list[Atoms]:
    frames = []
    for step in read_steps(store):
        frames.append(atoms := _atoms(store, kind, given, step.positions, step.cell))
        _attach(atoms, _energies(store, step.energy, step.entropy_term), step.forces, step.stress)
    return frames


def _atoms(store: Any, kind: str, given: GivenAtoms | None, positions: Array, cell: Array) -> Atoms:
    facts = store.attrs
    origin, pbc = np.array(facts["origin"]), facts.get("pbc", facts["boundary"] == "periodic")
    atoms = Atoms(store["atomic_numbers"][...], positions * Bohr, pbc=pbc)
    if given:
        given.place(atoms, positions, cell)
    elif not (origin.any() and kind in _WITHOUT_CELL and not np.any(pbc)):
        atoms.positions, atoms.cell = (positions - origin) * Bohr, cell * Bohr
    system = facts["settings"]["system"]
    atoms.info = {key: system[key] for key in ("charge", "magnetization") if system.get(key)}
    if "fixed" in store:
        atoms.constraints = _constraints(store["fixed"][...], facts["fixed_axes"], atoms, kind)
    atoms.constraints += given.atoms.constraints if given else []
    return atoms


def _constraints(fixed: Array, axes: object, atoms: Atoms, kind: str) -> list[Any]:
    """ASE's constraints for the fixed atoms, with a warning if the format cannot hold them all."""
    wholly = fixed.all(axis=1)
    constraints: list[Any] = [FixAtoms(mask=wholly)] if wholly.any() else []
    cell, partly = atoms.cell.array, np.flatnonzero(fixed.any(axis=1) & ~wholly)
    along_cell = atoms.pbc.any() if axes else np.allclose(cell, np.diag(cell.diagonal()), atol=1e-3)
    if kind in ("vasp", "traj", "json") and along_cell and cell.any():
        return constraints + [FixScaled(atom, fixed[atom]) for atom in partly]
    if not axes and len(partly) and kind != "vasp":
        # ASE's extended XYZ writes one kind of constraint only.
        return [FixCartesian(atom, fixed[atom]) for atom in np.flatnonzero(fixed.any(axis=1))]
    if len(partly) and kind in _WITH_ALL_CONSTRAINTS:
        return constraints_of(fixed, np.array(axes))
    if len(partly):
        warnings.warn(
            f"the format {kind} cannot hold the directions along which some atoms are fixed, so a "
            "relaxation of it would free them; .traj and .json hold every constraint",
            StdaskWarning,
            stacklevel=2,
        )
    return constraints


def _energies(store: Any, free_energy: float, entropy_term: float) -> dict[str, Any]:
    """The energy at zero smearing and the free energy, in eV, under ASE's names."""
    kind = store.attrs["settings"]["method"]["occupation"]
    energy = zero_smearing_energy(free_energy, entropy_term, kind) * Hartree
    return {"energy": energy, "free_energy": free_energy * Hartree}


def _attach(atoms: Atoms, energies: dict[str, Any], forces: Array | None, stress: Any) -> None:
    results = energies | {"forces": None if forces is None else forces * (Hartree / Bohr)}
    if stress is not None and atoms.pbc.any():
        results["stress"] = full_3x3_to_voigt_6_stress(np.array(stress)) * (Hartree / Bohr**3)
    atoms.calc = SinglePointCalculator(atoms, **results)
