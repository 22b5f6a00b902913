"""What the levels around μ say of the matter: whether it is a metal, or has an open shell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase.units import Hartree

from stdask.arrays import Array
from stdask.orbitals.mesh_levels import MeshLevels
from stdask.orbitals.occupations import BROAD_WIDTH, Smearing

LEAST_GAP = 0.1 / Hartree
"""A narrower gap may be an accident of the k-points."""
# In states per hartree and atom. Bismuth and graphite have less, and TiN has five times as many.
_METALLIC_STATES = 0.07 * Hartree
# Where a mesh shows no gap, this many make a semimetal. An inverted gap at Γ has a tenth of them.
_SEMIMETALLIC_STATES = 0.02 * Hartree
# A semimetal's bands overlap by less than this, and each spin fills whole bands to this share.
_SLIGHT_OVERLAP, _POCKET = 0.7 / Hartree, 0.01
# A cell of so many atoms may hold a point defect, which puts up to three orbitals into the gap.
_DEFECT_CELL, _DEFECT_BANDS = 24, 3
# In a smaller cell, down to so many atoms, those orbitals form the bands of a metal.
_SMALLEST_HOST = 7
# In states per hartree: what those orbitals add at μ, once the k-points have spread them out.
_DEFECT_STATES = 8 * Hartree


@dataclass(frozen=True, eq=False)
class FermiEdge:
    """The levels of one pass around μ."""

    states: float
    """Per hartree at μ, of both spins, if they had a metal's smearing."""
    mesh: MeshLevels | None
    """Only a whole cell has them."""
    close_states: float = 0.0
    """Per hartree, within about 0.15 eV of the pass's own μ, which no band edge is."""

    @classmethod
    def of(
        cls,
        levels: Sequence[tuple[int, Array, Array]],
        particles: float,
        mu: float,
        mesh: MeshLevels | None,
    ) -> "FermiEdge":
        """Each of the `levels` has a spin, energies and their weights."""
        _, energies, weights = (np.hstack(column) for column in zip(*levels, strict=True))
        broad = Smearing(BROAD_WIDTH)
        metallic_mu = broad.chemical_potential(energies, weights, particles)
        states = weights @ broad.delta(energies - metallic_mu)
        close_states = weights @ Smearing(BROAD_WIDTH / 2).delta(energies - mu)
        return cls(float(states), mesh, float(close_states))

    @property
    def gap(self) -> float:
        """Between the filled and the empty levels, or zero."""
        gap = self.mesh and self.mesh.gap()
        return gap.size if gap else 0.0

    @property
    def has_slight_overlap(self) -> bool:
        """Whether the filled and the empty bands only touch, or overlap as in a semimetal."""
        if not (mesh := self.mesh) or abs(mesh.filled - mesh.filled_bands).max() > _POCKET:
            return False
        valence, conduction = mesh.edges(mesh.eigenvalues)
        return bool(valence.max() - conduction.min() < _SLIGHT_OVERLAP)

    def has_gap(self, atoms: int) -> bool:
        """Whether there is one at μ, or in a large cell as near to it as a defect accounts for."""
        return self.gap >= LEAST_GAP or (atoms >= _DEFECT_CELL and self.is_doped(atoms))

    def is_doped(self, atoms: int) -> bool:
        """Whether each spin has a gap within the few bands from μ that a defect may add or take."""
        if not self.mesh or atoms < _SMALLEST_HOST:
            return False
        for levels, filled in zip(self.mesh.eigenvalues, self.mesh.filled, strict=True):
            gaps = levels[:, 1:].min(axis=0) - levels[:, :-1].max(axis=0)
            is_near = np.abs(np.arange(1, len(gaps) + 1) - filled) <= _DEFECT_BANDS
            if not (gaps[is_near] >= LEAST_GAP).any():
                return False
        return True

    def has_many_states(self, atoms: int) -> bool:
        """Whether it has more of them at μ than a semimetal or a defect."""
        of_defect = _DEFECT_STATES if atoms >= _DEFECT_CELL else 0.0
        return self.states > _METALLIC_STATES * atoms + of_defect

    def is_metal(self, atoms: int) -> bool:
        """A semimetal counts, for it needs a metal's k-points."""
        is_small = bool(self.mesh) and atoms < _DEFECT_CELL
        is_semimetal = is_small and self.states > _SEMIMETALLIC_STATES * atoms
        return (is_semimetal or self.has_many_states(atoms)) and not self.has_gap(atoms)
