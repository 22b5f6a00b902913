"""Any LDA or GGA of libxc."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.terms.xc.libxc_library import GGA, Entry, initialised, library
from stdask.terms.xc.libxc_refusals import check_complete


@dataclass(frozen=True)
class Libxc:
    """A sum of libxc's functionals, by their numbers."""

    local: tuple[int, ...]
    semilocal: tuple[int, ...]
    thermal: tuple[int, ...] = ()
    """The functionals among these that are free energies at the `temperature`."""
    temperature: float = 0.0

    @classmethod
    def named(cls, names: Sequence[str], temperature: float | None = None) -> "Libxc":
        """The sum of the named functionals, for electrons at this k_B T if they have one.

        InputError if a functional is not a complete LDA or GGA, or lacks its temperature.
        """
        entries = [Entry.named(name) for name in names]
        for entry in entries:
            check_complete(entry)
            if entry.takes_temperature and temperature is None:
                raise InputError(
                    f"{entry.name} needs the electrons' temperature, and only a Fermi-Dirac "
                    'smearing is one; set method.occupation = "fermi-dirac" and method.smearing, '
                    'or choose "lda"'
                )
        local = tuple(entry.number for entry in entries if entry.family != GGA)
        semilocal = tuple(entry.number for entry in entries if entry.family == GGA)
        thermal = tuple(entry.number for entry in entries if entry.takes_temperature)
        return cls(local, semilocal, thermal, temperature or 0.0)

    @property
    def needs_gradient(self) -> bool:
        return bool(self.semilocal)

    def __call__(self, densities: Array, sigma: Array) -> tuple[float, Array, Array]:
        xc, (spins, points) = library(), densities.shape
        # For libxc the spin is the last index.
        n, s = np.ascontiguousarray(densities.T), np.ascontiguousarray(sigma.T)
        sums = [np.zeros(points), np.zeros_like(n), np.zeros_like(s)]
        for number in self.local + self.semilocal:
            inputs = [n, s] if number in self.semilocal else [n]
            evaluate = xc.xc_gga_exc_vxc if len(inputs) == 2 else xc.xc_lda_exc_vxc
            outputs = [np.zeros(points), *map(np.zeros_like, inputs)]
            with initialised(number, spins) as handle:
                if number in self.thermal:
                    xc.xc_func_set_ext_params_name(handle, b"T", ctypes.c_double(self.temperature))
                evaluate(handle, ctypes.c_size_t(points), *(a.ctypes for a in inputs + outputs))
            for total, output in zip(sums, outputs, strict=False):
                total += output
        per_particle, by_density, by_sigma = sums
        return float((densities @ per_particle).sum()), by_density.T.copy(), by_sigma.T
