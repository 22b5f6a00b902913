"""The nonlinear core correction of Louie, Froyen and Cohen: Phys. Rev. B 26, 1738 (1982)."""

from dataclasses import dataclass

import numpy as np

from stdask.parallel.field import Components, Field, Node, integral
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.pseudopotentials.ions import Ions
from stdask.system.grid import Grid
from stdask.terms import Derivatives, Term, isotropic_stress
from stdask.terms.atom_sums import AtomSum


@dataclass(frozen=True, eq=False)
class CoreCorrected(Term):
    """E = E_xc[n + Σ_a n_core,a, m]: `term` also sees the ions' partial cores."""

    term: Term
    cores: AtomSum
    core_density: Field
    name: str = "xc"

    @classmethod
    def of(cls, term: Term, ions: Ions, grid: Grid, layout: Layout) -> Term:
        """`term` itself, if no ion has a core."""
        functions = [species.core_density for species in ions.species]
        if not any(functions):
            return term
        radii = [one.radius if one else 1.0 for one in functions]
        cores = AtomSum(ions, grid, layout, functions, radii)
        return cls(term, cores, cores.field())

    def __call__(self, density: Components) -> tuple[Lazy, Components]:
        return self.term(self._with_cores(density))

    def derivatives(self, density: Components) -> Derivatives:
        inner, grid = self.term.derivatives(self._with_cores(density)), self.cores.grid
        forces, of_cores = self.cores.derivatives(inner.potential[0])
        # The inner stress has thinned the cores with the rest of the density, but they are rigid.
        product = integral(inner.potential[:1], [self.core_density], grid.point_volume)
        stress = [*inner.stress, of_cores, isotropic_stress(product, 1, grid)]
        return Derivatives(inner.potential, forces, stress)

    @property
    def constants(self) -> list[Node]:
        return [self.core_density, *self.term.constants]

    def _with_cores(self, density: Components) -> Components:
        return density[0].map(np.add, self.core_density), *density[1:]
