"""A stored trajectory, finished or not, and the averages that sum it up."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from stdask.arrays import Array
from stdask.job.dynamics.watch import Watch
from stdask.storage.steps import step_count, total_pressure
from stdask.view.step_columns import step_blocks

# Averages leave out this share of the steps, in which the system forgets its start.
_SETTLING = 0.25


@dataclass(frozen=True, eq=False)
class StoredTrajectory:
    """The steps that a store held when it was opened. A row is one stored step."""

    store: Any

    @cached_property
    def rows(self) -> range:
        return range(step_count(self.store))

    @property
    def settled(self) -> range:
        """The rows over which averages are taken by default."""
        return self.rows[int(_SETTLING * len(self.rows)) :]

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The [md] table, as resolved."""
        return self.store.attrs["settings"]["md"]

    @property
    def has_barostat(self) -> bool:
        return self.settings["ensemble"] == "npt"

    @property
    def has_internal_energy(self) -> bool:
        """Whether the smearing is a temperature, so that its entropy is a true one."""
        return self.store.attrs["settings"]["method"]["occupation"] == "fermi-dirac"

    @property
    def has_pressure(self) -> bool:
        """Whether the cell is periodic and no constraint adds a force that the stress lacks."""
        is_free = self.store.attrs["degrees_of_freedom"] >= 3 * (len(self.masses) - 1)
        return bool(self.pbc.all() and is_free and not self.store["fixed"][...].any())

    @cached_property
    def pbc(self) -> Array:
        return np.array(self.store.attrs["pbc"])

    @cached_property
    def masses(self) -> Array:
        return self.store["masses"][...]

    @cached_property
    def elements(self) -> dict[str, Array]:
        """The indices of each element's atoms, the heaviest element first."""
        numbers = self.store["atomic_numbers"][...]
        return {
            chemical_symbols[number]: np.flatnonzero(numbers == number)
            for number in np.unique(numbers)[::-1]
        }

    def column(self, name: str, rows: range) -> Array:
        """These rows of the variable step_NAME."""
        return np.concatenate(list(step_blocks(self.store, name, rows)))

    def energy_changes(self, rows: range) -> Array:
        """The conserved energy per atom less that of step 0, without the jumps of a new grid."""
        first = self.column("baths", rows)[:, Watch._fields.index("first_energy")]
        return (self.column("conserved_energy", rows) - first) / len(self.masses)

    def volumes(self, rows: range) -> Array:
        return np.abs(np.linalg.det(self.column("cell", rows)))

    def pressures(self, rows: range) -> Array:
        stresses, cells = self.column("stress", rows), self.column("cell", rows)
        return total_pressure(stresses, cells, self._kinetic_energies(rows))

    def internal_energies(self, rows: range) -> Array:
        """The internal energy per atom: the free energy plus TS, plus the atoms' kinetic energy."""
        at_rest = self.column("energy", rows) - self.column("entropy_term", rows)
        return (at_rest + self._kinetic_energies(rows)) / len(self.masses)

    def _kinetic_energies(self, rows: range) -> Array:
        return self.store.attrs["degrees_of_freedom"] * self.column("temperature", rows) / 2

    def drift(self, rows: range) -> float:
        """The slope of the conserved energy per atom against time, over two rows or more."""
        return float(np.polyfit(self.column("time", rows), self.energy_changes(rows), 1)[0])

    def summary(self) -> dict[str, Any]:
        """The last step's number and time, the drift, and the averages, in atomic units."""
        if not (rows := self.rows):
            return {}
        settled, last = self.settled, rows[-1:]
        facts = {
            "last_step": self.column("number", last).item(),
            "time": self.column("time", last).item(),
        }
        if len(rows) == 1:  # Step 0 alone has no averages, and its cost is that of a whole loop.
            return facts
        later = settled if settled.start else settled[1:]
        facts |= {
            "drift": self.drift(rows),
            "energy_range": np.ptp(self.energy_changes(rows)),
            "averaged_from": self.column("time", settled[:1]).item(),
            "passes_per_step": self.column("iterations", later).mean(),
            "seconds_per_step": self.column("seconds", later).mean(),
        }
        series = {"temperature": self.column("temperature", settled)}
        if self.has_pressure:
            series["pressure"] = self.pressures(settled)
        if self.has_internal_energy:
            series["internal_energy"] = self.internal_energies(settled)
        if self.has_barostat:
            series["volume"] = self.volumes(settled)
        for name, values in series.items():
            facts |= {f"mean_{name}": values.mean(), f"{name}_deviation": values.std()}
        return facts


def thinned(rows: range, most: int) -> range:
    """At most so many of the rows, evenly spaced."""
    return rows[:: math.ceil(len(rows) / most)]
