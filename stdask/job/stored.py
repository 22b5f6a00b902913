"""From a stored result back to its set-up, for `check` and every analysis."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from stdask.arrays import Array
from stdask.input.settings import InteractionSettings, MethodSettings, Settings, SystemSettings
from stdask.input.tables import validate
from stdask.job.observables.hirshfeld import shares_of_atoms
from stdask.parallel.executor import Threads
from stdask.pseudopotentials.atom_model import valence_wave_number
from stdask.pseudopotentials.ions import Ions
from stdask.setup.choices import method_settings
from stdask.setup.interaction import Interaction, resolve_interaction
from stdask.setup.ions import load_species
from stdask.setup.open_axes import electric_field
from stdask.setup.setup import Setup
from stdask.solvers.family import family_of
from stdask.solvers.interface import Fermions
from stdask.storage.migration import was_taken_for_metal
from stdask.storage.parts import load_parts, part_names, stored_field
from stdask.storage.result import grid_of, open_store
from stdask.system.balls import gas_density
from stdask.system.filling import GivenParticles
from stdask.system.grid import Grid
from stdask.system.structure import Structure
from stdask.terms.parts import Density, Potential

# The other keys of [system] only say how the atoms or the potential came about, which are stored.
_SYSTEM_KEYS = (
    *("structure", "pseudopotentials", "gaussian_nuclei", "cell"),
    *("electric_field", "charge", "spin", "magnetization"),
)


@dataclass(frozen=True, eq=False)
class StoredResult:
    """A result with its set-up. The fields are read only as far as they are needed."""

    store: Any
    """A Zarr group, or an xarray Dataset in memory."""
    setup: Setup
    """The set-up with the particles and the moments at the run's end. A model is not rebuilt."""
    potential: Potential
    density: Density

    @classmethod
    def of(cls, result: Any) -> "StoredResult":
        """Open a result from a path or a store. Its pseudopotential files must not have moved."""
        store = open_store(result) if isinstance(result, Path) else result
        names = part_names(store)
        potential = Potential(load_parts(store, names, "potential"))
        density = Density(load_parts(store, names, "density"))
        return cls(store, _setup(store), potential, density)

    @property
    def facts(self) -> Mapping[str, Any]:
        return self.store.attrs

    @property
    def fermions(self) -> Fermions:
        return self.setup.fermions

    @property
    def method_settings(self) -> MethodSettings:
        return self.setup.settings.method

    @property
    def has_atomic_orbitals(self) -> bool:
        return "basis" in self.facts

    @property
    def has_orbitals(self) -> bool:
        return family_of(self.method_settings.name).has_orbitals

    def shares(self, name: str) -> Array:
        """The atoms' Hirshfeld shares of a stored field, for an early result that lacks them."""
        assert self.setup.ions
        return _shares(self.store, name, self.setup.ions)


def _setup(store: Any) -> Setup:
    facts, grid = store.attrs, grid_of(store)
    settings, family = _settings(facts["settings"]), family_of(facts["method"])
    system, structure = settings.system, _structure(store, grid)
    filling = GivenParticles(facts["particles"], system.magnetization)
    if structure:
        numbers, kinds = np.unique(structure.numbers, return_inverse=True)
        symbols = [chemical_symbols[number] for number in numbers]
        species = load_species(system, symbols, family.has_orbitals, facts["checksums"])
        ions, moments = Ions(structure.positions, kinds, species), None
        if "local_moments" in store:
            moments = np.asarray(store["local_moments"][...])
        elif system.spin and family.has_orbitals:  # The moments say which atoms are alike.
            moments = _shares(store, "spin_density", ions)
        wave_number = min(map(valence_wave_number, species))
        fermions = Fermions(grid, filling, wave_number, ions, bool(system.spin), moments)
        field, is_metal = electric_field(system, structure), settings.method.metal
        if is_metal is None and family.has_orbitals:
            is_metal = was_taken_for_metal(fermions)
        fermions = replace(fermions, electric_field=field, is_metal=is_metal)
    else:
        values = np.maximum(np.asarray(store["density"][...]), 0)
        typical = float((values**2).sum() / values.sum())
        wave_number = (typical / gas_density(grid.dimension)) ** (1 / grid.dimension)
        fermions = Fermions(grid, filling, wave_number, spin=bool(system.spin))
    return Setup(
        settings,
        fermions,
        family.restored(settings.method, fermions, facts),
        _interaction(store, grid),
        facts["checksums"],
        structure,
        moments=fermions.moments,
    )


def _settings(tables: Mapping[str, Any]) -> Settings:
    table = tables["system"]
    system = {key: table[key] for key in _SYSTEM_KEYS if table.get(key) is not None}
    return Settings.model_construct(
        system=validate(SystemSettings, system), method=method_settings(tables["method"])
    )


def _structure(store: Any, grid: Grid) -> Structure | None:
    if "positions" not in store:
        return None
    numbers, positions = (np.asarray(store[name][...]) for name in ("atomic_numbers", "positions"))
    marked = tuple(axis for axis, repeats in enumerate(store.attrs.get("pbc", ())) if not repeats)
    return Structure(numbers, positions, grid.cell, grid.origin, grid.pbc, marked_open=marked)


def _interaction(store: Any, grid: Grid) -> Interaction:
    """The stored interaction, without a pair given as a Python function. It needs no libxc."""
    table = store.attrs["settings"]["interaction"]
    if table["pair"] == "function":
        return Interaction("function", None, table["direct"], table["xc"])
    settings = validate(InteractionSettings, {**table, "xc": "none"})
    interaction = resolve_interaction(settings, grid.dimension, any(grid.pbc), True)
    if (solvent := interaction.solvent) and "solvent_radii" in store:
        solvent = replace(solvent, atom_radii=np.asarray(store["solvent_radii"][...]))
    return replace(interaction, xc=table["xc"], solvent=solvent)


def _shares(store: Any, name: str, ions: Ions) -> Array:
    return shares_of_atoms(stored_field(store, name), ions, grid_of(store), Threads())
