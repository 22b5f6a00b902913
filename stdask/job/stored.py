"""The ions and the fields of a stored result."""

from typing import Any

import numpy as np
from ase.data import chemical_symbols

from stdask.arrays import Array
from stdask.input.settings import SystemSettings
from stdask.input.tables import validate
from stdask.job.hirshfeld import shares_of_atoms
from stdask.parallel.executor import Threads
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.pseudopotentials.ions import Ions
from stdask.setup.ions import load_species
from stdask.solvers.interface import family_of
from stdask.storage.result import grid_of
from stdask.storage.stores import load_field


def stored_field(store: Any, name: str) -> Field:
    """Of a Zarr group, or of an xarray Dataset in memory."""
    array = store[name]
    if hasattr(array, "values"):
        return Field.from_array(array.values, Layout.whole(array.shape))
    return load_field(store, name, Layout.regular(array.shape, array.chunks))


def stored_ions(store: Any) -> Ions:
    """A pseudopotential file must still be where the run found it."""
    numbers, kinds = np.unique(np.asarray(store["atomic_numbers"][...]), return_inverse=True)
    facts, keys = store.attrs, ("structure", "pseudopotentials", "gaussian_nuclei")
    system = validate(SystemSettings, {key: facts["settings"]["system"][key] for key in keys})
    symbols = [chemical_symbols[number] for number in numbers]
    has_orbitals = family_of(facts["method"]).has_orbitals
    species = load_species(system, symbols, has_orbitals, facts["checksums"])
    return Ions(np.asarray(store["positions"][...]), kinds, species)


def moments_anew(store: Any) -> Array:
    """The local moments of a result from before they were stored."""
    field = stored_field(store, "spin_density")
    return shares_of_atoms(field, stored_ions(store), grid_of(store), Threads())
