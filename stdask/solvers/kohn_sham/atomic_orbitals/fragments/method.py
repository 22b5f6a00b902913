"""Kohn–Sham in atomic orbitals, in fragments of either kind."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from ase.units import Bohr, Hartree

from stdask.arrays import Array, Region
from stdask.orbitals.occupations import Smearing
from stdask.parallel.layout import Layout, split_evenly
from stdask.parallel.lazy import Lazy
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import (
    CoreLevels,
    LevelRequest,
    Occupation,
)
from stdask.solvers.kohn_sham.atomic_orbitals.method import AtomicOrbitalMethod
from stdask.system.superposition import Sites, sites_by_chunk
from stdask.terms.spin import BySpin
from stdask.words import by


class LoneCore(NamedTuple):
    """What a check finds for one fragment by itself, up to parts that no halo changes."""

    energy: float
    """The core's share of the grand potential."""
    forces: Array
    """The forces on the core's atoms, in a fixed order. Neutral atoms stand in for the terms."""


IN_VACUUM = LoneCore(0.0, np.zeros((0, 3)))


class FixedMu(NamedTuple):
    """The filling of a fragment that is solved by itself, at the μ of the whole cell."""

    mu: float
    smearing: Smearing
    multiplicity: float
    """Two without spin."""

    @property
    def request(self) -> LevelRequest:
        return LevelRequest(self.mu + self.smearing.tail, 0.0)

    @property
    def occupation(self) -> Occupation:
        return Occupation(self.smearing.occupation, self.mu, self.multiplicity)

    def grand_potential(self, found: Sequence[CoreLevels]) -> float:
        function = Occupation(self.smearing.grand_potential, self.mu, self.multiplicity)
        return float(sum(weights @ function(levels.energies) for levels, weights in found))


@dataclass(frozen=True, eq=False, kw_only=True)
class FragmentMethod(AtomicOrbitalMethod):
    """A halo holds periodic images too, and so takes the place of k-points."""

    forces_are_slopes = False

    @property
    @abstractmethod
    def halo(self) -> float:
        """In bohr."""

    @property
    @abstractmethod
    def typical_errors(self) -> tuple[float, float]:
        """What the cuts add to the energy per atom, and to a component of a force."""

    @abstractmethod
    def widened(self) -> "FragmentMethod":
        """With the same cores, and halos that err far less."""

    @abstractmethod
    def lone_core(self, number: int, potentials: BySpin, filling: FixedMu) -> Lazy:
        """The `LoneCore` of this number, in potentials by spin."""

    @property
    def force_error(self) -> float:
        return self.typical_errors[1]

    @property
    def cores(self) -> Layout:
        return Layout(tuple(map(split_evenly, self.first.grid.shape, self.counts)))

    @property
    def edges(self) -> list[float]:
        """Of a core."""
        grid = self.first.grid
        return (grid.spacing * grid.shape / self.counts).tolist()

    def resolved(self) -> dict[str, Any]:
        return super().resolved() | {"fragment": self.edges, "halo": self.halo}

    def described_cuts(self, surroundings: str) -> list[tuple[str, str]]:
        cores, (energy, force) = by(f"{edge:.1f}" for edge in self.edges), self.typical_errors
        errors = (
            f"{1e3 * Hartree * energy:.0f} meV/atom and {force * Hartree / Bohr:.2g} eV/angstrom"
        )
        return [
            ("fragments", f"{by(self.counts)}, with cores of {cores} {surroundings}"),
            ("", f"the cuts add about {errors}; fragment = inf makes none"),
        ]

    def sites_near(self, core: Region, reach: float | Array) -> Sites:
        grid, ions = self.first.grid, self.first.ions
        assert ions
        edges = [(part.start, part.stop) for part in core]
        return next(sites_by_chunk(ions.sites(grid), grid, edges, reach))

    def sums_around(self, by_species: Sequence[float], depths: Array) -> Array:
        """About a sum over the atoms in each core and within these widths of cores around it."""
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
