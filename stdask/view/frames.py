"""The atoms of a result, or its steps, as ASE's atoms with all that a file's format can hold."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixCartesian, FixScaled
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree

from stdask.arrays import Array
from stdask.errors import StdaskWarning
from stdask.orbitals.occupations import zero_smearing_energy
from stdask.storage.constraints import read_constraints
from stdask.storage.steps import step_count
from stdask.structures.constraints import constraints_of, names_of
from stdask.structures.given_atoms import GivenAtoms
from stdask.system.structure import LEAST_MOMENT
from stdask.view import atom_values
from stdask.view.interface import ExportFile
from stdask.view.step_columns import step_values

# These formats need no cell. In others, an open box and its atoms are shifted to the origin.
_WITHOUT_CELL = ("extxyz", "xyz", "traj", "json", "proteindatabank")
WITH_RESULTS = ("extxyz", "traj", "json")
_WITH_ALL_CONSTRAINTS = ("traj", "json")


def final_frame(store: Any, file: ExportFile) -> Atoms:
    facts = store.attrs
    atoms = placer(store, file)(store["positions"][...], np.array(facts["cell"]))
    forces = store["forces"][...] if "forces" in store else None
    energies = _energies(store, facts["energy"], facts.get("entropy_term", 0.0))
    attach(atoms, energies, forces, facts.get("stress"))
    _add_final_values(atoms, store, file)
    return atoms


def step_frames(store: Any, numbers: range, file: ExportFile) -> Iterator[Atoms]:
    """These steps. If the last is the result's own, it also has its charges and dipole."""
    placed, last = placer(store, file), step_count(store) - 1
    names = ("positions", "cell", "energy", "entropy_term", "forces", "stress")
    columns = (step_values(store, name, numbers) for name in names)
    for number, positions, cell, energy, entropy_term, forces, stress in zip(
        numbers, *columns, strict=True
    ):
        atoms = placed(positions, cell)
        stress = stress if stress.any() else None  # A step that needs none stores zeros.
        attach(atoms, _energies(store, energy, entropy_term), forces, stress)
        if number == last and "density" in store and np.allclose(positions, store["positions"]):
            _add_final_values(atoms, store, file)
        yield atoms


def placer(store: Any, file: ExportFile) -> Callable[[Array, Array], Atoms]:
    """A function of positions and cell, which gives atoms with their constraints and moments."""
    given = read_constraints(store)
    if given and file.format not in _WITH_ALL_CONSTRAINTS:
        warnings.warn(
            f"{file.path}: this format cannot hold {names_of(given.atoms.constraints)}, so a "
            "relaxation of it would not keep to them; .traj and .json hold every constraint",
            StdaskWarning,
            stacklevel=2,
        )
        given = None
    numbers, moments = store["atomic_numbers"][...], _moments(store, file)
    fixed = store["fixed"][...] if "fixed" in store else None

    def placed(positions: Array, cell: Array) -> Atoms:
        atoms = Atoms(numbers, positions * Bohr, magmoms=moments)
        _place(atoms, store.attrs, file.format, given, positions, cell)
        if fixed is not None:
            atoms.constraints = _constraints(fixed, store.attrs["fixed_axes"], atoms, file.format)
        atoms.constraints += given.atoms.constraints if given else []
        return atoms

    return placed


def _add_final_values(atoms: Atoms, store: Any, file: ExportFile) -> None:
    if file.format not in WITH_RESULTS:
        return
    if (charges := atom_values.charges(store, file.path)) is not None:
        atoms.calc.results["charges"] = charges
    if "dipole" in store.attrs:
        atoms.calc.results["dipole"] = np.array(store.attrs["dipole"]) * Bohr
    if atoms.has("initial_magmoms"):
        atoms.calc.results["magmoms"] = atoms.get_initial_magnetic_moments()


def _moments(store: Any, file: ExportFile) -> Array | None:
    """The final magnetic moments. Every frame gets them, so that a run from any starts there."""
    if "spin_density" not in store or (moments := atom_values.moments(store, file.path)) is None:
        return None
    if file.format in WITH_RESULTS:
        return moments
    if np.abs(moments).max() > LEAST_MOMENT:
        warnings.warn(
            f"{file.path}: this format has no magnetic moments, so a run on it may end in another "
            "state; .extxyz and .traj keep them",
            StdaskWarning,
            stacklevel=2,
        )
    return None


def _place(
    atoms: Atoms,
    facts: Mapping[str, Any],
    kind: str,
    given: GivenAtoms | None,
    positions: Array,
    cell: Array,
) -> None:
    """Give the atoms their cell, their charge, and their place in an open box."""
    origin = np.array(facts["origin"])
    atoms.pbc = facts.get("pbc", facts["boundary"] == "periodic")
    if given:
        given.place(atoms, positions, cell)
    elif not (origin.any() and kind in _WITHOUT_CELL and not atoms.pbc.any()):
        atoms.positions, atoms.cell = (positions - origin) * Bohr, cell * Bohr
    system = facts["settings"]["system"]
    atoms.info = {key: system[key] for key in ("charge", "magnetization") if system.get(key)}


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
    method = store.attrs["settings"]["method"]
    kind, width = method["occupation"], method["smearing"]
    energy = zero_smearing_energy(free_energy, entropy_term, kind, width) * Hartree
    return {"energy": energy, "free_energy": free_energy * Hartree}


def attach(atoms: Atoms, energies: dict[str, Any], forces: Array | None, stress: Any) -> None:
    results = energies | {"forces": None if forces is None else forces * (Hartree / Bohr)}
    if stress is not None and atoms.pbc.any():
        results["stress"] = full_3x3_to_voigt_6_stress(np.array(stress)) * (Hartree / Bohr**3)
    atoms.calc = SinglePointCalculator(atoms, **results)
