"""The nonlinear core correction of Louie, Froyen and Cohen: Phys. Rev. B 26, 1738 (1982)."""

from collections.abc import Iterable, Sequence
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
from stdask.terms.xc.interpolation import along, in_precision

Patch = tuple[Region, Array]
"""A place in an array, and the values that are to be added there."""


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
class LayerCores:
    """The ions' partial core charges on a layer of blocks, with the halo that a gradient needs."""

    padded: Region
    sites: Sites
    profiles: Profiles
    grid: Grid
    density: Array
    """The charge that each spin sees, on the points of `padded`."""
    spins: int

    @classmethod
    def on(
        cls,
        layer: Sequence[Region],
        sites: Sites,
        profiles: Profiles,
        grid: Grid,
        spins: Sequence[Array],
    ) -> "LayerCores":
        """The cores on these blocks, which are in C order, in the precision of the `spins`."""
        ends = zip(layer[0], layer[-1], strict=True)
        padded = tuple(slice(first.start - REACH, last.stop + REACH) for first, last in ends)
        across = sites.coordinates[:, 0]
        beyond = np.abs(across - across.clip(padded[0].start, padded[0].stop))
        sites = sites[beyond * grid.plane_spacing[0] < profiles.radii[sites.kinds]]
        shares = np.full(len(sites.kinds), 1 / len(spins))
        density = in_precision(superpose(padded, sites, grid, profiles, shares), spins[0].dtype)
        return cls(padded, sites, profiles, grid, density, len(spins))

    def reach(self, block: Region) -> bool:
        return bool(self.density[self._place(block)].any())

    def add_to(self, block: Region, densities: Sequence[Array], gradients: Sequence[Array]) -> None:
        for density in densities:
            density += self.density[self._place(block)]
        for axis in range(3 if gradients else 0):
            matrix = stencil_matrix(densities[0].shape[axis], self.density.dtype)
            slope = along(axis, matrix, self.density[self._place(block, axis)])
            for gradient in gradients:
                gradient[axis] += slope

    def potential(
        self, block: Region, by_density: Sequence[Array], by_gradient: Sequence[Array]
    ) -> list[Patch]:
        """A block's share of ∂E/∂`density`, from the energy's derivatives for each spin."""
        patches = [(self._place(block), sum(by_density[1:], by_density[0]))]
        for axis, flux in enumerate(sum(by_gradient[1:], by_gradient[0]) if by_gradient else ()):
            matrix = stencil_matrix(flux.shape[axis], flux.dtype).T
            patches.append((self._place(block, axis), along(axis, matrix, flux)))
        return patches

    def derivatives(self, patches: Iterable[Patch]) -> tuple[Array, Array]:
        """The sites' forces and the stress, from the `potential` of all blocks."""
        potential = np.zeros_like(self.density)
        for place, values in patches:
            potential[place] += values
        arguments = self.padded, self.sites, self.grid, self.profiles
        forces, virial = forces_and_virial(potential, *arguments)
        return forces / self.spins, virial / (self.spins * self.grid.volume)

    def _place(self, block: Region, halo_along: int | None = None) -> Region:
        """Where a block lies in `density`, perhaps with its halo along one axis."""
        halos = (REACH * (axis == halo_along) for axis in range(3))
        return tuple(
            slice(part.start - whole.start - halo, part.stop - whole.start + halo)
            for part, whole, halo in zip(block, self.padded, halos, strict=True)
        )
