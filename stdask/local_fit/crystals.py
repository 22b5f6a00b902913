"""Simple crystals of one element: their runs, and the volume at which their pressure vanishes."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr

from stdask.arrays import Array
from stdask.errors import RunError, StdaskWarning
from stdask.input.input_file import load_settings
from stdask.job.journal import Mode
from stdask.job.kinds import KINDS
from stdask.parallel.executor import Executor

# An equation of state comes from the pressures at these shares of a guessed volume.
_SHARES = (0.92, 1.08)
# The guess moves by at most this factor, so many times, until the minimum lies between them.
_LARGEST_MOVE, _MOST_MOVES = 1.35, 6


class Lattice(NamedTuple):
    """What the crystals of one lattice share."""

    atoms_per_cube: float
    """The atoms in a cube whose edge is the lattice constant."""
    volume_ratio: float
    """The usual volume per atom, over that of fcc."""
    kpoints: tuple[int, int, int]
    is_fitted: bool = True
    """False if its crystals only test a fit."""


LATTICES = {
    "fcc": Lattice(4, 1.0, (13, 13, 13)),
    "sc": Lattice(1, 1.1, (12, 12, 12)),
    "diamond": Lattice(8, 1.35, (7, 7, 7)),
    "bcc": Lattice(2, 1.0, (13, 13, 13), is_fitted=False),
    "hcp": Lattice(2**0.5, 1.0, (11, 11, 6), is_fitted=False),
}


class Crystal(NamedTuple):
    """A lattice of one element, at a volume per atom in bohr³. An hcp one has the ideal shape."""

    symbol: str
    lattice: str
    volume: float

    @property
    def lattice_constant(self) -> float:
        """The edge of the cubic cell, or of hcp's base, in bohr."""
        return float(np.cbrt(self.volume * LATTICES[self.lattice].atoms_per_cube))

    def atoms(self) -> Atoms:
        ideal = np.sqrt(8 / 3) if self.lattice == "hcp" else None
        return bulk(self.symbol, self.lattice, a=self.lattice_constant * Bohr, covera=ideal)

    def solved(self, tables: Mapping[str, Any], executor: Executor) -> "Sample":
        """Run an input that lacks only its structure."""
        system = {**tables["system"], "structure": self.atoms(), "spin": False}
        with warnings.catch_warnings(action="ignore", category=StdaskWarning):
            job = KINDS["run"].job_for(load_settings({**tables, "system": system}), None, Mode.NEW)
            result = job.in_memory(executor)
        if not result.attrs["converged"]:
            method = tables["method"]["name"]
            raise RunError(f'{self.lattice} {self.symbol} has not converged in "{method}"')
        energy = result.attrs.get("zero_smearing_energy", result.attrs["energy"])
        pressure = -float(np.trace(result.attrs["stress"])) / 3
        return Sample(self, energy / result.sizes["atom"], pressure, result["density"].values)


class Sample(NamedTuple):
    """A solved crystal. Its energy is per atom, and without smearing."""

    crystal: Crystal
    energy: float
    pressure: float
    density: Array


class Equilibrium(NamedTuple):
    """Murnaghan's P = B ((V₀/V)⁴ − 1)/4, by its volume per atom V₀ and its bulk modulus B."""

    volume: float
    bulk_modulus: float

    @classmethod
    def through(cls, volumes: Sequence[float], pressures: Sequence[float]) -> "Equilibrium | None":
        """The curve through two points, or None if it would have no minimum."""
        slope, offset = np.polyfit((volumes[0] / np.array(volumes)) ** 4, pressures, 1).tolist()
        if not slope > 0 > offset:
            return None
        return cls(volumes[0] * (-slope / offset) ** 0.25, -4 * offset)

    def energy(self, volume: float) -> float:
        """−∫ P dV, up to a constant."""
        return self.bulk_modulus * volume * ((self.volume / volume) ** 4 / 3 + 1) / 4


def equilibrium(pressure: Callable[[float], float], volume: float) -> Equilibrium | None:
    """The curve through two volumes around its minimum, which is sought from `volume` on."""
    for _ in range(_MOST_MOVES):
        volumes = [share * volume for share in _SHARES]
        pressures = list(map(pressure, volumes))
        found = Equilibrium.through(volumes, pressures)
        if found and volumes[0] < found.volume < volumes[1]:
            return found
        move = found.volume / volume if found else _LARGEST_MOVE ** np.sign(sum(pressures))
        volume *= float(np.clip(move, 1 / _LARGEST_MOVE, _LARGEST_MOVE))
    return None
