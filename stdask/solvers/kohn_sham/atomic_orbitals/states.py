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
"""Per hartree: fewer screen nothing. An atom of aluminium has ten."""
# Over an atom's sphere, in a metal and in organic matter. There a wide Gaussian would stand for a
# conducting ball, which screens far more than a single level does.
_WIDTH, _ORGANIC_WIDTH = 0.6, 0.36
# In widths.
_REACH = 3.5
# In hartree: how far single levels may still move, at most and for a residual of one.
_FARTHEST_SHIFT, _SHIFT_PER_RESIDUAL = 0.04, 3.0


class StatesAtMu(NamedTuple):
    """For one system."""

    fermions: Fermions
    smearing: Smearing
    are_single: bool

    @classmethod
    def of(cls, fermions: Fermions, smearing: Smearing) -> "StatesAtMu":
        return cls(fermions, smearing, is_organic(fermions))

    def delta(self, residual: float) -> Callable[[Array], Array]:
        """The weight of a level, as a function of ε − μ."""
        if not self.are_single:
            return wide_edge(self.smearing, self.fermions).delta
        shift = min(_FARTHEST_SHIFT, _SHIFT_PER_RESIDUAL * residual)
        return Smearing(max(self.smearing.width, shift)).delta

    def atoms(self, layout: Layout) -> AtomSum:
        ions, share = self.fermions.ions, _ORGANIC_WIDTH if self.are_single else _WIDTH
        assert ions
        widths = [share * sphere_radius(one) for one in ions.species]
        functions = [partial(gaussian, width=width) for width in widths]
        radii = [_REACH * width for width in widths]
        return AtomSum(ions, self.fermions.grid, layout, functions, radii, finer_tables=1)
