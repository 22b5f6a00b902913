"""The states at μ, for the preconditioner: each atom's share by Mulliken, as a Gaussian."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from stdask.arrays import Array
from stdask.orbitals.occupations import Smearing
from stdask.parallel.layout import Layout
from stdask.pseudopotentials.atom_model import gaussian, sphere_radius
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.filling import wide_edge
from stdask.solvers.kohn_sham.matter import is_organic
from stdask.terms.atom_sums import AtomSum

LEAST_STATES = 0.3
"""Fewer states per hartree than this screen nothing. An atom of aluminium has ten."""
# A Gaussian's width over the radius of its atom's sphere, in a metal and in organic matter. In the
# latter a wide one would stand for a conducting ball, which screens far more than a single level.
_WIDTH, _ORGANIC_WIDTH = 0.6, 0.36
# A Gaussian is cut off after so many widths.
_REACH = 3.5
# How many hartree single levels may still move: at most, and for each unit of the loop's residual.
_FARTHEST_SHIFT, _SHIFT_PER_RESIDUAL = 0.04, 3.0


class StatesAtMu(NamedTuple):
    """A model of the local density of states at μ: a weighted Gaussian on each atom."""

    fermions: Fermions
    smearing: Smearing
    are_single: bool
    """Whether the levels near μ stand alone, as in organic matter, and form no band."""

    @classmethod
    def of(cls, fermions: Fermions, smearing: Smearing) -> "StatesAtMu":
        return cls(fermions, smearing, is_organic(fermions))

    def delta(self, residual: float) -> Callable[[Array], Array]:
        """The smeared δ(ε − μ) of a level. For single levels it widens with `residual`."""
        if not self.are_single:
            return wide_edge(self.smearing, self.fermions).delta
        shift = min(_FARTHEST_SHIFT, _SHIFT_PER_RESIDUAL * residual)
        return Smearing(max(self.smearing.width, shift)).delta

    def atoms(self, layout: Layout) -> AtomSum:
        """The Gaussians on the atoms, which are still to be weighted with their shares."""
        ions, share = self.fermions.ions, _ORGANIC_WIDTH if self.are_single else _WIDTH
        assert ions
        widths = [share * sphere_radius(species) for species in ions.species]
        functions = [partial(gaussian, width=width) for width in widths]
        radii = [_REACH * width for width in widths]
        return AtomSum(ions, self.fermions.grid, layout, functions, radii)
