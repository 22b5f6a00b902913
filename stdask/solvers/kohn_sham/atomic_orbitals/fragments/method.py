"""Kohn–Sham in atomic orbitals, in fragments of either kind."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.parallel.layout import Layout, split_evenly
from stdask.solvers.kohn_sham.atomic_orbitals.method import AtomicOrbitalMethod


@dataclass(frozen=True, eq=False, kw_only=True)
class FragmentMethod(AtomicOrbitalMethod):
    """A method in molecular or periodic fragments, whose halos take the place of k-points."""

    forces_are_slopes = False

    @property
    @abstractmethod
    def typical_errors(self) -> tuple[float, float]:
        """What the cuts add to the energy in hartree/atom, and to a force in hartree/bohr."""

    @abstractmethod
    def widened(self) -> "FragmentMethod":
        """This method with the same fragments in wider halos, which err far less."""

    @property
    def force_error(self) -> float:
        return self.typical_errors[1]

    @property
    def cores(self) -> Layout:
        return Layout(tuple(map(split_evenly, self.first.grid.shape, self.counts)))

    def sums_around(self, by_species: Sequence[float], depths: Array) -> Array:
        """For each fragment, a rough sum of `by_species` over the atoms within `depths` cores."""
        from scipy.ndimage import convolve1d

        grid, ions = self.first.grid, self.first.ions
        assert ions
        axes = zip(self.cores.edges, ions.sites(grid).coordinates.T, strict=True)
        places = tuple(np.searchsorted(edges, along, "right") - 1 for edges, along in axes)
        numbers = np.ravel_multi_index(places, self.counts, mode="clip")
        sums = np.bincount(numbers, np.take(by_species, ions.kinds), len(self.cores))
        sums = sums.reshape(self.counts)
        for axis, depth in enumerate(depths):
            offsets = np.abs(np.arange(-np.ceil(depth), np.ceil(depth) + 1))
            mode = "wrap" if grid.pbc[axis] else "constant"
            sums = convolve1d(sums, np.clip(depth + 1 - offsets, 0, 1), axis, mode=mode)
        return sums
