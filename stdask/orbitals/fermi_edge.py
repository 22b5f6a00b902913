"""Tests on the levels around μ: whether the matter is a metal, or has a gap or an open shell.

No script fits the thresholds below; workflows/validation/gallery.py checks what they decide.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase.units import Hartree

from stdask.arrays import Array
from stdask.orbitals.mesh_levels import MeshLevels
from stdask.orbitals.occupations import BROAD_WIDTH, Smearing

LEAST_GAP = 0.1 / Hartree
"""The least gap that counts, in hartree. A narrower one may be an accident of the k-points."""
# A metal has 0.07 states per eV and atom at μ. Bismuth and graphite have less, TiN five times that.
_METALLIC_STATES = 0.07 * Hartree
# A gapless semimetal has 0.02 states per eV and atom. An inverted gap at Γ has a tenth of that.
_SEMIMETALLIC_STATES = 0.02 * Hartree
# A semimetal's bands overlap by less than 0.7 eV, and each spin fills whole bands to within 0.01.
_SLIGHT_OVERLAP, _POCKET = 0.7 / Hartree, 0.01
# A cell of 24 atoms or more may hold a point defect, which puts up to 3 orbitals into the gap.
_DEFECT_CELL, _DEFECT_BANDS = 24, 3
# In a smaller cell of at least this many atoms, a defect's orbitals form metallic bands.
_SMALLEST_HOST = 7
# A defect's orbitals add up to 8 states per eV at μ, once the k-points have spread them out.
_DEFECT_STATES = 8 * Hartree
# Levels that hold fewer electrons than this together are no orbital, but the traces of cuts.
_TRACE = 0.4


@dataclass(frozen=True, eq=False)
class FermiEdge:
    """A summary of one iteration's levels near μ."""

    states: float
    """The states per hartree at μ, of both spins, if the levels had a metal's smearing."""
    mesh: MeshLevels | None
    """The levels at each k-point, or None if the cell is cut into fragments."""
    close_states: float
    """The states per hartree within about 0.15 eV of the actual μ: too near for a band edge."""
    spin_edges: Array
    """For each spin, the energies of its highest filled and its lowest empty orbital.

    They are found by counting electrons, which serves in fragments too. A band's tail is missed.
    """

    @classmethod
    def of(
        cls,
        levels: Sequence[tuple[int, Array, Array]],
        particles: float,
        mu: float,
        mesh: MeshLevels | None,
    ) -> "FermiEdge":
        """Summarise `levels`, whose entries are each a spin, energies and their weights."""
        _, energies, weights = (np.hstack(column) for column in zip(*levels, strict=True))
        spins = np.hstack([np.full(len(values), spin) for spin, values, _ in levels])
        edges = [_edges(energies[spins == s], weights[spins == s], mu) for s in np.unique(spins)]
        broad = Smearing(BROAD_WIDTH)
        metallic_mu = broad.chemical_potential(energies, weights, particles)
        states = weights @ broad.delta(energies - metallic_mu)
        close_states = weights @ Smearing(BROAD_WIDTH / 2).delta(energies - mu)
        return cls(float(states), mesh, float(close_states), np.array(edges))

    @property
    def gap(self) -> float:
        """The gap between filled and empty levels in hartree; zero in a metal or in fragments."""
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
        """Whether there is a gap at μ or, in a large cell, within a defect's few bands of μ."""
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
        """Whether there are more states at μ than a semimetal or a defect would have."""
        of_defect = _DEFECT_STATES if atoms >= _DEFECT_CELL else 0.0
        return self.states > _METALLIC_STATES * atoms + of_defect

    def is_metal(self, atoms: int) -> bool:
        """Whether the matter is a metal, or a semimetal, which needs a metal's k-points too."""
        is_small = bool(self.mesh) and atoms < _DEFECT_CELL
        is_semimetal = is_small and self.states > _SEMIMETALLIC_STATES * atoms
        return (is_semimetal or self.has_many_states(atoms)) and not self.has_gap(atoms)


def _edges(energies: Array, weights: Array, mu: float) -> Array:
    """The energies up to which the levels hold a trace less, and a trace more, than they do."""
    order, count = np.argsort(energies), weights @ Smearing(BROAD_WIDTH).occupation(energies - mu)
    places = np.searchsorted(np.cumsum(weights[order]), [count - _TRACE, count + _TRACE])
    return energies[order.take(places, mode="clip")]
