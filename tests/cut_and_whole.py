"""Cheap inputs in atomic orbitals, and the errors of fragments."""

import numpy as np
from tables import EV_PER_ANGSTROM, MEV


def tables(atoms, system=(), **method):
    chosen = {"name": "kohn-sham", "basis": "dzp", "cutoff": 12, **method}
    return {"system": {"structure": atoms, **dict(system)}, "method": chosen}


def errors(result, reference):
    """In meV per atom, and the largest in eV/Å. Fragments leave out the net force."""
    forces = (result.forces - reference.forces).values
    energy = MEV * abs(result.energy - reference.energy) / len(forces)
    return energy, EV_PER_ANGSTROM * np.abs(forces - forces.mean(axis=0)).max()
