"""The nonlinear core correction of Louie, Froyen and Cohen: Phys. Rev. B 26, 1738 (1982)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.field import Field, integral
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.pseudopotentials.ions import Ions
from stdask.system.grid import Grid
from stdask.system.superposition import Profiles, Sites, forces_and_virial, superpose
from stdask.terms import Derivatives, Term, isotropic_stress
from stdask.terms.atom_sums import AtomSum
from stdask.terms.parts import Density, Potential
from stdask.terms.xc.gradient import REACH, stencil_matrix


def partial_cores(ions: Ions, grid: Grid, layout: Layout) -> AtomSum | None:
    functions = [species.core_density for species in ions.species]
    radii = [core.radius if core else 1.0 for core in functions]
    return AtomSum(ions, grid, layout, functions, radii) if any(functions) else None


@dataclass(frozen=True, eq=False)
class CoreCorrected(Term):
    """E = E_xc[n + Σ_a n_core,a, m]: `term` also sees the ions' partial cores."""

    term: Term
    cores: AtomSum
    core_density: Field
    name: str = "xc"

    @classmethod
    def of(cls, term: Term, ions: Ions, grid: Grid, layout: Layout) -> Term:
        """`term` with the core correction, or `term` itself if no ion has a partial core."""
        cores = partial_cores(ions, grid, layout)
        return cls(term, cores, cores.field()) if cores else term

    def __call__(self, density: Density) -> tuple[Lazy, Potential]:
        return self.term(self._with_cores(density))

    def derivatives(self, density: Density) -> Derivatives:
        inner, grid = self.term.derivatives(self._with_cores(density)), self.cores.grid
        forces, of_cores = self.cores.derivatives(inner.potential.total)
        # The inner stress has thinned the cores with the rest of the density, but they are rigid.
        product = integral([inner.potential.total], [self.core_density], grid.point_volume)
        stress = [*inner.stress, of_cores, isotropic_stress(product, 1, grid)]
        return Derivatives(inner.potential, forces, stress)

    def _with_cores(self, density: Density) -> Density:
        return density | Density.of(density.total.map(np.add, self.core_density))


@dataclass(frozen=True, eq=False)
class BlockCores:
    """The ions' partial core charges on a block, and on the halo that their gradient needs."""

    padded: Region
    sites: Sites
    profiles: Profiles
    grid: Grid

    @classmethod
    def near(
        cls, block: Region, sites: Sites, profiles: Profiles, grid: Grid
    ) -> "BlockCores | None":
        padded = tuple(slice(part.start - REACH, part.stop + REACH) for part in block)
        ends = [part.start for part in padded], [part.stop for part in padded]
        beyond = np.abs(sites.coordinates - sites.coordinates.clip(*ends)) * grid.plane_spacing
        is_near = beyond.max(axis=1) < profiles.radii[sites.kinds]
        return cls(padded, sites[is_near], profiles, grid) if is_near.any() else None

    def add_to(self, densities: Sequence[Array], gradients: Sequence[Array]) -> None:
        shares = np.full(len(self.sites.kinds), 1 / len(densities))
        cores = superpose(self.padded, self.sites, self.grid, self.profiles, shares)
        for density in densities:
            density += cores[_inside()]
        for axis in range(3 if gradients else 0):
            slope = _along(axis, stencil_matrix(densities[0].shape[axis]), cores[_inside(axis)])
            for gradient in gradients:
                gradient[axis] += slope

    def derivatives(
        self, by_density: Sequence[Array], by_gradient: Sequence[Array]
    ) -> tuple[Array, Array]:
        """The sites' forces and the virial, from the energy's derivatives for each spin."""
        potential = np.zeros([part.stop - part.start for part in self.padded])
        potential[_inside()] = np.mean(by_density, axis=0)
        for axis, flux in enumerate(np.mean(by_gradient, axis=0) if by_gradient else ()):
            potential[_inside(axis)] += _along(axis, stencil_matrix(flux.shape[axis]).T, flux)
        return forces_and_virial(potential, self.padded, self.sites, self.grid, self.profiles)


def _inside(but_along: int | None = None) -> Region:
    return tuple(slice(None) if axis == but_along else slice(REACH, -REACH) for axis in range(3))


def _along(axis: int, matrix: Array, block: Array) -> Array:
    if axis == 2:
        return block @ matrix.T
    return (matrix @ block.swapaxes(axis, 1)).swapaxes(axis, 1)
