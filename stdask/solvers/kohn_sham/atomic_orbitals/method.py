"""Kohn–Sham in atomic orbitals, with its bases and k-points resolved."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stdask.arrays import Array, Shape
from stdask.bases.basis import Basis
from stdask.bases.tails import with_tail
from stdask.orbitals.band_limit import BandFilter
from stdask.parallel.executor import Advance, Runner
from stdask.solvers.interface import Fermions, Method, Mixing, Solver, Workshop
from stdask.solvers.kohn_sham.atomic_orbitals.whole.solver import AtomicOrbitalSolver
from stdask.solvers.kohn_sham.fitting.fit import found_or_fitted
from stdask.solvers.kohn_sham.matter import is_organic
from stdask.solvers.kohn_sham.method import KohnSham
from stdask.system.grid import Grid, fast_lengths

REACH_SHARE = 0.68
"""The share of the plane waves' vacuum that atomic orbitals need. They do not wrap around an open
box, and so err twenty times less at the same distance from a face, in Cs₂, Ar, water and OH⁻."""
# The orbitals' highest wave number as a share of the grid's. The density's weakest waves alias.
_FILLED_SHARE = 0.72
# The edge and the width of the local potential's filter, which must end before the aliased waves.
_LOCAL_FILTER = (0.95, 0.1)
# Exchange and correlation are summed on a grid with so many times more points along each axis.
_XC_REFINEMENT = 4 / 3


@dataclass(frozen=True, eq=False, kw_only=True)
class AtomicOrbitalMethod(KohnSham):
    """Atomic orbitals in a whole cell. The cutoff only sets the grid."""

    bases: tuple[Basis, ...]
    """The basis of each species of `first`. Until the method is `prepared`, some may be outlines.

    An element of which only some atoms have tails has a second species, at the end of the list.
    """
    forces_are_slopes = True

    def with_tails(self, atoms: Array, extended: Callable[[Basis], Basis] = with_tail) -> Self:
        """A copy with `extended` bases on these atoms. This method must have no tails yet."""
        ions = self.first.ions
        assert ions
        kinds, species, bases = ions.kinds.copy(), list(ions.species), list(self.bases)
        for kind in np.unique(ions.kinds[atoms]):
            chosen = atoms[ions.kinds[atoms] == kind]
            if len(chosen) == np.sum(ions.kinds == kind):
                bases[kind] = extended(bases[kind])
            else:
                kinds[chosen] = len(bases)
                species.append(species[kind])
                bases.append(extended(bases[kind]))
        ions = replace(ions, kinds=kinds, species=tuple(species))
        return replace(self, first=replace(self.first, ions=ions), bases=tuple(bases))

    @property
    def tailed_atoms(self) -> Array:
        assert self.first.ions
        has_tail = np.array([basis.without_tail is not None for basis in self.bases])
        return np.flatnonzero(has_tail[self.first.ions.kinds])

    @property
    def element_bases(self) -> list[Basis]:
        """The basis of each element, without its tail."""
        return list({basis.symbol: basis.without_tail or basis for basis in self.bases}.values())

    def with_element_bases(self, bases: Iterable[Basis]) -> Self:
        """This method with other bases for some elements. An atom with a tail keeps one."""
        by_symbol = {basis.symbol: basis for basis in bases}

        def replaced(old: Basis) -> Basis:
            if (new := by_symbol.get(old.symbol)) is None:
                return old
            return with_tail(new) if old.without_tail else new

        return replace(self, bases=tuple(map(replaced, self.bases)))

    def in_basis_of(self, earlier: Method) -> Method:
        assert isinstance(earlier, AtomicOrbitalMethod)
        return self.with_element_bases(earlier.element_bases)

    def with_own_species(self, fermions: Fermions) -> Fermions:
        """`fermions` with this method's species, in the order of `bases`, at their positions."""
        assert fermions.ions and self.first.ions
        ions = replace(self.first.ions, positions=fermions.ions.positions)
        return replace(fermions, ions=ions)

    def sampled(self, fermions: Fermions) -> Fermions:
        return super().sampled(self.with_own_species(fermions))

    def continuing(self, earlier: Method) -> Method:
        method = super().continuing(earlier)
        assert isinstance(earlier, AtomicOrbitalMethod) and isinstance(method, AtomicOrbitalMethod)
        return replace(method, first=earlier.with_own_species(self.first), bases=earlier.bases)

    @property
    def mixing(self) -> Mixing:
        """A mixing with short steps: full ones overshoot, and move charge between groups."""
        if is_organic(self.first) and not self.breaks_symmetry:
            return Mixing(first_share=0.5, later_share=0.75, depth=6, permittivity=2.0)
        return replace(super().mixing, first_share=0.5)

    @property
    def filters(self) -> tuple[BandFilter, BandFilter]:
        grid = self.first.grid
        fine = grid.with_shape(self.xc_shape(grid))
        return local_filter(grid), BandFilter(fine.spacing.max())

    def xc_shape(self, grid: Grid) -> Shape:
        return fast_lengths(_XC_REFINEMENT * np.array(grid.shape))

    def prepared(self, workshop: Workshop) -> Method:
        if all(basis.is_fitted for basis in self.bases):
            return self
        bases = list(self.bases)
        for kind, basis in enumerate(self.bases):
            if not basis.is_fitted:
                fitted = found_or_fitted(self.species[kind], basis.name, workshop)
                bases[kind] = with_tail(fitted) if basis.without_tail else fitted
        return replace(self, bases=tuple(bases))

    def solver(self, fermions: Fermions, runner: Runner, advance: Advance | None = None) -> Solver:
        symmetry = self.useful_symmetry(fermions)
        kpoints = self.kpoints(symmetry)
        return AtomicOrbitalSolver(
            fermions, self.smearing, runner, advance, self.bases, kpoints, symmetry
        )


def grid_spacing(cutoff: float) -> float:
    return _FILLED_SHARE * math.pi / math.sqrt(2 * cutoff)


def local_filter(grid: Grid) -> BandFilter:
    return BandFilter(grid.spacing.max(), *_LOCAL_FILTER)
