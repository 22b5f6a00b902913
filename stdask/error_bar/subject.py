"""A stored result, turned back into what a solver needs. Its fields are read only in windows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from stdask.input.settings import MethodSettings
from stdask.input.tables import validate
from stdask.job.stored import stored_field, stored_ions
from stdask.parallel.field import Components
from stdask.pseudopotentials.atom_model import valence_wave_number
from stdask.solvers.interface import Fermions, family_of
from stdask.storage.result import DENSITIES, grid_of, open_store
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
        given.pop("basis", None)  # The result holds the basis itself, so its file may be gone.
        settings = validate(MethodSettings, given)
        potential, density = (
            tuple(stored_field(store, name) for name in names if name in store)
            for names in (_POTENTIALS, DENSITIES)
        )
        filling = GivenParticles(facts["particles"], tables["system"].get("magnetization"))
        fermions = Fermions(grid, filling, 1.0, spin=len(potential) == 2)
        if "positions" in store:
            ions = stored_ions(store)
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
    def has_atomic_orbitals(self) -> bool:
        return "basis" in self.facts

    @property
    def has_orbitals(self) -> bool:
        return family_of(self.settings.name).has_orbitals
