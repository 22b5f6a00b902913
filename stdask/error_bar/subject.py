"""A stored result, turned back into what a solver needs. Its fields are read only in windows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from stdask.input.settings import MethodSettings, SystemSettings
from stdask.input.tables import validate
from stdask.parallel.field import Components, Field
from stdask.parallel.layout import Layout
from stdask.pseudopotentials.atom_model import valence_wave_number
from stdask.pseudopotentials.ions import Ions
from stdask.setup.ions import load_species
from stdask.solvers.interface import Fermions, family_of
from stdask.storage.result import DENSITIES, grid_of, open_store
from stdask.storage.stores import load_field
from stdask.system.balls import gas_density
from stdask.system.filling import GivenParticles

_POTENTIALS = ("potential", "spin_potential")


@dataclass(frozen=True, eq=False)
class Subject:
    """The result that is checked."""

    facts: Mapping[str, Any]
    settings: MethodSettings
    fermions: Fermions
    potential: Components
    density: Components

    @classmethod
    def of(cls, result: Any) -> "Subject":
        """From the path of a store, or from an xarray Dataset in memory."""
        store = open_store(result) if isinstance(result, Path) else result
        facts, grid = store.attrs, grid_of(store)
        tables = facts["settings"]
        # A local method has no halo, which is stored as zero.
        given = {
            key: value for key, value in tables["method"].items() if value or key == "smearing"
        }
        settings = validate(MethodSettings, given)
        potential, density = (
            tuple(_field(store, name) for name in names if name in store)
            for names in (_POTENTIALS, DENSITIES)
        )
        filling = GivenParticles(facts["particles"], tables["system"].get("magnetization"))
        fermions = Fermions(grid, filling, 1.0, spin=len(potential) == 2)
        if "positions" in store:
            ions = _ions(store, family_of(settings.name).has_orbitals)
            wave_number = min(map(valence_wave_number, ions.species))
        else:
            values = np.maximum(np.asarray(store["density"][...]), 0)
            typical = (values**2).sum() / values.sum()
            ions, wave_number = (
                None,
                (typical / gas_density(grid.dimension)) ** (1 / grid.dimension),
            )
        fermions = replace(fermions, ions=ions, wave_number=float(wave_number))
        return cls(facts, settings, fermions, potential, density)

    @property
    def has_orbitals(self) -> bool:
        return family_of(self.settings.name).has_orbitals


def _field(store: Any, name: str) -> Field:
    array = store[name]
    if hasattr(array, "values"):
        return Field.from_array(array.values, Layout.whole(array.shape))
    return load_field(store, name, Layout.regular(array.shape, array.chunks))


def _ions(store: Any, has_orbitals: bool) -> Ions:
    numbers, kinds = np.unique(np.asarray(store["atomic_numbers"][...]), return_inverse=True)
    stored = store.attrs["settings"]["system"]
    keys = ("structure", "pseudopotentials", "gaussian_nuclei")
    system = validate(SystemSettings, {key: stored[key] for key in keys})
    symbols = [chemical_symbols[number] for number in numbers]
    species = load_species(system, symbols, has_orbitals, store.attrs["checksums"])
    return Ions(np.asarray(store["positions"][...]), kinds, species)
