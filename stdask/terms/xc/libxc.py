"""Any LDA or GGA of libxc."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.terms.xc.libxc_library import GGA, Entry, initialised, library
from stdask.terms.xc.libxc_refusals import check_complete


@dataclass(frozen=True)
class Libxc:
    """A sum of libxc's functionals, by their numbers."""

    local: tuple[int, ...]
    semilocal: tuple[int, ...]

    @classmethod
    def named(cls, names: Sequence[str]) -> "Libxc":
        """The sum of the named functionals. InputError if one is not a complete LDA or GGA."""
        entries = [Entry.named(name) for name in names]
        for entry in entries:
            check_complete(entry)
        local = tuple(entry.number for entry in entries if entry.family != GGA)
        return cls(local, tuple(entry.number for entry in entries if entry.family == GGA))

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
                evaluate(handle, ctypes.c_size_t(points), *(a.ctypes for a in inputs + outputs))
            for total, output in zip(sums, outputs, strict=False):
                total += output
        per_particle, by_density, by_sigma = sums
        return float((densities @ per_particle).sum()), by_density.T.copy(), by_sigma.T
