"""E = ½ ∫ ρ (φ − v ∗ ρ) + tension · area, for the charge ρ of ions and electrons.

φ is its potential in the permittivity ε = 1 + (ε₀ − 1) h, where h is the solvent's share.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.parallel.coarse import coarsened, lower_pass, refined
from stdask.parallel.executor import Runner
from stdask.parallel.field import Field, Node, integral
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy, total
from stdask.pseudopotentials.ions import Ions
from stdask.system.grid import Grid, fast_lengths
from stdask.system.pairs import Coulomb
from stdask.terms import Derivatives, Term, isotropic_stress
from stdask.terms.atom_sums import AtomSum
from stdask.terms.gaussian_ions import gaussian_charges
from stdask.terms.hartree import Hartree
from stdask.terms.parts import Density, Potential
from stdask.terms.solvent.cavity import Cavity, surface_derivatives, surface_energy
from stdask.terms.solvent.dielectric import Dielectric, Response
from stdask.terms.solvent.model import Solvent

# The solvent's grid spacing, in bohr. Methanol errs by 0.02 kcal/mol and 0.004 eV/Å with it.
_SPACING = 0.4
# Only the ions' far field matters. So they are Gaussians of this width in bohr, which end before
# the solvent begins; or on a coarse grid, of so many steps.
_ION_WIDTH, _ION_STEPS = 0.6, 1.2


class _Solved(NamedTuple):
    """The electrostatics of one density."""

    charge: Field
    bare: Field
    """v ∗ ρ, the potential in vacuum."""
    response: Response
    reaction: Field
    """φ − v ∗ ρ, the potential that the solvent adds."""
    energy: Lazy
    """The electrostatic energy, without the surface term."""


@dataclass(eq=False)
class Solvation(Term):
    """The solvation energy. A call is not lazy, and starts from the last call's solution."""

    solvent: Solvent
    cavity: Cavity
    dielectric: Dielectric
    poisson: Hartree
    ions: AtomSum
    ion_charge: Field
    surface: Lazy
    error: float
    """A Poisson solve ends when its energy errs by less than this."""
    runner: Runner
    name: str = "solvent"
    _last: Response | None = None

    @classmethod
    def of(
        cls,
        solvent: Solvent,
        ions: Ions,
        grid: Grid,
        layout: Layout,
        error: float,
        dtype: np.dtype,
        runner: Runner,
    ) -> "Solvation":
        grid = solvent_grid(grid)
        layout = layout if grid.shape == layout.shape else layout.scaled_to(grid.shape)
        poisson = Hartree.on(grid, layout, Coulomb())
        cavity = Cavity.of(ions, solvent.radii(ions), grid, layout)
        share = cavity.share()
        root = share.map(_root, solvent.permittivity)
        dielectric = Dielectric.of(root, math.sqrt(solvent.permittivity), poisson, dtype)
        width = max(_ION_WIDTH, _ION_STEPS * float(grid.spacing.max()))
        charges = gaussian_charges(ions, grid, layout, width)
        on_grid = charges.field().map(np.asarray, dtype)
        surface = surface_energy(share, solvent.tension, grid)
        return cls(solvent, cavity, dielectric, poisson, charges, on_grid, surface, error, runner)

    def __call__(self, density: Density) -> tuple[Lazy, Potential]:
        solved = self._solve(density.total)
        return total([solved.energy, self.surface]), _potential(solved.reaction, density.total)

    def derivatives(self, density: Density) -> Derivatives:
        spectrum, solvent, share = self.poisson.spectrum, self.solvent, self.cavity.share()
        grid, (charge, bare, response, reaction, energy) = spectrum.grid, self._solve(density.total)
        by_root, of_curvature = self.dielectric.by_root(
            charge, bare.map(np.add, response.potential)
        )
        by_share = by_root.map(_by_share, self.dielectric.root, solvent.permittivity)
        by_share, of_surface = surface_derivatives(share, solvent.tension, grid, by_share)
        on_spheres, of_spheres = self.cavity.derivatives(share, by_share)
        on_ions, of_ions = self.ions.derivatives(reaction)

        solute, whole = map(spectrum.transform, (charge, charge.map(np.add, response.charge)))
        of_kernel = self.poisson.kernel_stress
        stress = [of_kernel(whole, whole, 0.5), of_kernel(solute, solute, -0.5), of_curvature]
        # E falls as all of ρ thins, but the ions do not.
        rigid = integral([reaction], [self.ion_charge], grid.point_volume)
        stress += [isotropic_stress(energy, -1, grid), isotropic_stress(rigid, 1, grid)]
        stress += [of_ions, of_spheres, *of_surface]
        return Derivatives(_potential(reaction, density.total), on_spheres + on_ions, stress)

    def apparent_density(self, density: Field) -> tuple[Field, Grid]:
        """The electron density that gives, with the ions in vacuum, the solute's far field."""
        solved, root = self._solve(density), self.dielectric.bulk_root
        apparent = self.ion_charge.map(_apparent, solved.charge, solved.response.charge, root)
        return apparent, self.ions.grid

    def densest_within(self, density: Field) -> Lazy:
        """The largest electron density in the solvent: the maximum of n h."""
        return self.cavity.share().map(np.multiply, self._coarse(density)).map(np.max).fold(max)

    @property
    def constants(self) -> Sequence[Node]:
        return [*self.dielectric.constants, self.ion_charge, self.surface]

    def _coarse(self, density: Field) -> Field:
        layout = self.ions.layout
        is_alike = density.layout.shape == layout.shape
        return density if is_alike else coarsened(density, layout, lower_pass)

    def _solve(self, density: Field) -> _Solved:
        medium, charge = self.dielectric, self.ion_charge.map(_less, self._coarse(density))
        bare = medium.bare_potential(charge)
        self._last, residual = medium.response(charge, bare, self._last, self.error, self.runner)
        scaled = bare.map(np.add, self._last.potential)
        reaction = bare.map(_reaction, self._last.potential, medium.root)
        # The term in the residual makes the energy's error of second order in it.
        half_volume = self.poisson.spectrum.grid.point_volume / 2
        energy = integral([charge, residual], [reaction, scaled], half_volume)
        return _Solved(charge, bare, self._last, reaction, energy)


def solvent_grid(grid: Grid) -> Grid:
    """A coarser grid for the solvent, if that saves half of the points; else `grid` itself."""
    shape = tuple(map(min, grid.shape, fast_lengths(grid.spacing * grid.shape / _SPACING)))
    return grid.with_shape(shape) if 2 * math.prod(shape) <= grid.size else grid


def _potential(reaction: Field, density: Field) -> Potential:
    """δE/δn on the density's grid. It is exact, for refining is the transpose of coarsening."""
    potential, layout = reaction.map(np.negative), density.layout
    is_alike = reaction.layout.shape == layout.shape
    return Potential.of(potential if is_alike else refined(potential, layout, lower_pass))


def _root(share: Array, permittivity: float) -> Array:
    return np.sqrt(1 + (permittivity - 1) * share)


def _by_share(by_root: Array, root: Array, permittivity: float) -> Array:
    return by_root * ((permittivity - 1) / 2) / root


def _less(ions: Array, electrons: Array) -> Array:
    return np.subtract(ions, electrons, out=np.empty_like(ions), casting="same_kind")


def _reaction(bare: Array, induced: Array, root: Array) -> Array:
    return (induced + (1 - root) * bare) / root


def _apparent(ions: Array, charge: Array, induced: Array, root: float) -> Array:
    return ions - (charge + induced) / root
