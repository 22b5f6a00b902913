"""The solvent's share of each point, h = Π_a ½ [1 + erf((|r − R_a| − r_a)/Δ)], and its surface."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from stdask.arrays import Array
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.pseudopotentials.ions import Ions
from stdask.system.grid import Grid
from stdask.terms import isotropic_stress
from stdask.terms.atom_sums import AtomSum
from stdask.terms.solvent.model import SOFTNESS
from stdask.terms.xc.gradient import gradient, minus_divergence
from stdask.terms.xc.semilocal import gradient_stress

# The distance, in widths Δ, beyond a sphere at which its edge has fallen to 1e-8.
_EDGE_REACH = 4.0
# Per bohr: |∇h| is rounded off below this, since it has a kink at zero and the stencil ripples.
_LEAST_SLOPE = 1e-3


@dataclass(frozen=True, eq=False)
class Cavity:
    """The solvent's share h of each point, kept as ln h, which is a sum over the atoms."""

    logarithm: AtomSum

    @classmethod
    def of(cls, ions: Ions, radii: Array, grid: Grid, layout: Layout) -> "Cavity":
        """The cavity of spheres with these radii, one for each atom, in bohr."""
        # Atoms of one element whose spheres differ count as two species.
        spheres, kinds = np.unique(
            np.column_stack([ions.kinds, radii]), axis=0, return_inverse=True
        )
        species = tuple(ions.species[int(kind)] for kind in spheres[:, 0])
        functions = [partial(_logarithm, radius) for radius in spheres[:, 1]]
        reaches = [radius + _EDGE_REACH * SOFTNESS for radius in spheres[:, 1]]
        return cls(AtomSum(Ions(ions.positions, kinds, species), grid, layout, functions, reaches))

    def share(self) -> Field:
        return self.logarithm.field().map(np.exp)

    def derivatives(self, share: Field, by_share: Field) -> tuple[list[Lazy], Lazy]:
        """The forces and the stress of an energy whose δE/δh is `by_share`, at h = `share`."""
        return self.logarithm.derivatives(share.map(np.multiply, by_share))


def surface_energy(share: Field, tension: float, grid: Grid) -> Lazy:
    """E = tension ∫ |∇h|."""
    return gradient(share).map(_energy, tension, grid).total()


def surface_derivatives(
    share: Field, tension: float, grid: Grid, by_share: Field
) -> tuple[Field, list[Lazy]]:
    """`by_share` plus the surface energy's δE/δh, and that energy's stress at fixed h."""
    slopes = gradient(share)
    fluxes, energy = slopes.map(_flux, tension, grid), slopes.map(_energy, tension, grid).total()
    stress = [isotropic_stress(energy, 1, grid), slopes.map(gradient_stress, fluxes, grid).total()]
    return minus_divergence(fluxes, by_share), stress


def _logarithm(radius: float, distance: Array) -> Array:
    from scipy.special import log_ndtr

    return log_ndtr(math.sqrt(2) * (distance - radius) / SOFTNESS)


def _raised(slopes: Array, grid: Grid) -> tuple[Array, Array]:
    """The contravariant form of a gradient by the points' indices, and its square."""
    raised = np.tensordot(np.linalg.inv(grid.steps @ grid.steps.T), slopes, 1)
    return raised, np.einsum("i...,i...", raised, slopes)


def _energy(slopes: Array, tension: float, grid: Grid) -> float:
    square = _raised(slopes, grid)[1]
    return tension * grid.point_volume * float((square / np.sqrt(square + _LEAST_SLOPE**2)).sum())


def _flux(slopes: Array, tension: float, grid: Grid) -> Array:
    raised, square = _raised(slopes, grid)
    rounded = square + _LEAST_SLOPE**2
    raised *= tension * (rounded + _LEAST_SLOPE**2) / (rounded * np.sqrt(rounded))
    return raised
