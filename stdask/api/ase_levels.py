"""The methods of a calculator that ASE's tools for gaps, densities of states and bands call."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError
from ase.dft.kpoints import BandPath, monkhorst_pack
from ase.spectrum.band_structure import BandStructure
from ase.units import Hartree

from stdask.analysis.bands import band_energies
from stdask.analysis.kpoints import checked_kpoints
from stdask.arrays import Array
from stdask.errors import InputError
from stdask.job.calculation import Calculation
from stdask.job.fixed_potential import FixedPotential, require_whole
from stdask.orbitals.kpoints import equivalent_points
from stdask.orbitals.mesh_levels import MeshLevels
from stdask.setup.band_path import band_axes, lattice_of
from stdask.solvers.kohn_sham.method import KohnSham

_PATH_POINTS = 100


class LevelMethods(ABC):
    """The levels of the last calculation, in eV, up to at least 5 eV above the Fermi level."""

    atoms: Atoms | None
    accepts_bandpath_keyword = True
    _bandpath: BandPath | None = None

    @abstractmethod
    def _last(self) -> tuple[Calculation, FixedPotential]: ...

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> Array:
        return self._mesh().eigenvalues[spin, kpt] * Hartree

    def get_occupation_numbers(self, kpt: int = 0, spin: int = 0) -> Array:
        """The electrons in each level, up to two without spin, and without the k-point's weight."""
        return self._mesh().occupations[spin, kpt].copy()

    def get_number_of_bands(self) -> int:
        return self._mesh().eigenvalues.shape[2]

    def get_number_of_spins(self) -> int:
        return len(self._mesh().eigenvalues)

    def get_ibz_k_points(self) -> Array:
        return self._mesh().kpoints.copy()

    def get_k_point_weights(self) -> Array:
        return self._mesh().weights.copy()

    def get_bz_k_points(self) -> Array:
        """The k-points of the Monkhorst–Pack mesh, without any further offsets."""
        return monkhorst_pack(self._method().mesh)

    def get_bz_to_ibz_map(self) -> Array:
        method, symmetry = self._method(), self._last()[0].symmetry
        rotations = symmetry.rotations if symmetry else None
        _, leaders = equivalent_points(method.mesh, [False] * 3, method.offsets, rotations)
        return np.unique(leaders, return_inverse=True)[1][: np.prod(method.mesh)]

    def band_structure(self, path: BandPath | None = None) -> BandStructure:
        """The last potential's bands, along `path`, the set `bandpath`, or the standard path."""
        self._method()
        fixed, path = self._last()[1], self._bandpath if path is None else path
        if path is None:
            assert self.atoms is not None
            if not any(band_axes(fixed.setup)):
                raise PropertyNotImplementedError("an isolated system has no bands")
            lattice = lattice_of(fixed.setup)
            path = BandPath(
                self.atoms.cell, special_points=lattice.special_points, path=lattice.standard_path
            ).interpolate(npoints=_PATH_POINTS)
        energies = band_energies(fixed, checked_kpoints(path, fixed.setup.grid), None)
        return BandStructure(path, energies * Hartree, fixed.mu * Hartree)

    def _method(self) -> KohnSham:
        with as_missing_property():
            require_whole(setup := self._last()[1].setup)
        assert isinstance(setup.method, KohnSham)
        return setup.method

    def _mesh(self) -> MeshLevels:
        self._method()
        mesh = self._last()[1].levels().mesh
        assert mesh
        return mesh


@contextmanager
def as_missing_property() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise PropertyNotImplementedError(str(error)) from None
