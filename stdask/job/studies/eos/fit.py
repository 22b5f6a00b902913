"""The equation of Birch and Murnaghan, Phys. Rev. 71, 809 (1947), fitted by ASE. Atomic units."""

import warnings
from typing import NamedTuple

import numpy as np
from ase.eos import EquationOfState, birchmurnaghan

from stdask.arrays import Array


class BirchMurnaghan(NamedTuple):
    """The curve E(V), by its four parameters at the minimum, in ASE's order."""

    energy: float
    bulk_modulus: float
    bulk_modulus_derivative: float
    volume: float

    @classmethod
    def fitted(cls, volumes: Array, energies: Array) -> "BirchMurnaghan | None":
        """The best curve, or None unless the lowest energy and the minimum lie within the range."""
        if not 0 < energies.argmin() < len(energies) - 1:
            return None
        # In these units all parameters are of order one, whatever the size of the cell.
        lowest, height, unit = energies.min(), np.ptp(energies), volumes.mean()
        equation = EquationOfState(volumes / unit, (energies - lowest) / height, "birchmurnaghan")
        try:
            with warnings.catch_warnings(action="ignore"):
                equation.fit(warn=False)
        except RuntimeError:
            return None
        energy, modulus, derivative, volume = equation.eos_parameters.tolist()
        curve = cls(lowest + energy * height, modulus * height / unit, derivative, volume * unit)
        return curve if modulus > 0 and volumes[0] < curve.volume < volumes[-1] else None

    def energies(self, volumes: Array) -> Array:
        return birchmurnaghan(volumes, *self)

    def pressures(self, volumes: Array) -> Array:
        """P = −dE/dV."""
        x = (self.volume / volumes) ** (2 / 3)
        stiffening = 1 + 0.75 * (self.bulk_modulus_derivative - 4) * (x - 1)
        return 1.5 * self.bulk_modulus * x**2.5 * (x - 1) * stiffening

    def corrected_by(self, volumes: Array, pressures: Array) -> "BirchMurnaghan":
        """The curve with the volume and the modulus that these pressures give, to first order."""
        excess = pressures - self.pressures(volumes)
        slope, offset = np.polyfit(np.log(volumes / self.volume), excess, 1)
        volume = self.volume * np.exp(offset / self.bulk_modulus)
        return self._replace(volume=volume, bulk_modulus=self.bulk_modulus - slope)
