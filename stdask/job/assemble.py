"""The terms, the solver and the first guess of a resolved set-up, as fields on the workers."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.scf.minimisation import Minimisation
from stdask.scf.preconditioner import Screening, screening_model
from stdask.scf.problem import LocalBound, Preconditioner, Problem
from stdask.scf.root_preconditioner import RootPreconditioner
from stdask.setup.model import Model
from stdask.setup.setup import Setup
from stdask.solvers.interface import SINGLE_PRECISION_TOLERANCE, MinimisedMethod, MixedMethod
from stdask.solvers.levels import LevelMethod
from stdask.system.balls import gas_density
from stdask.system.grid import Grid
from stdask.system.pairs import Coulomb
from stdask.system.potentials import ModelPotential
from stdask.terms import Term
from stdask.terms.atom_sums import free_atoms
from stdask.terms.background import background_density
from stdask.terms.constant import Constant
from stdask.terms.dispersion import Dispersion
from stdask.terms.electric_field import ElectricField
from stdask.terms.ewald import Ewald
from stdask.terms.external import External
from stdask.terms.gaussian_ions import GaussianIons
from stdask.terms.hartree import Hartree
from stdask.terms.local_potential import LocalPotential
from stdask.terms.parts import Density
from stdask.terms.solvent.solvation import Solvation
from stdask.terms.xc.core_correction import CoreCorrected
from stdask.terms.xc.exchange import Exchange
from stdask.terms.xc.functional import functional_named
from stdask.terms.xc.refined import Refined
from stdask.terms.xc.rounded import Rounded
from stdask.terms.xc.semilocal import DENSITY_FLOOR, Semilocal

# A model may have any scale, so its density floor is this share of its typical density.
_FLOOR_SHARE = 3e-4
# Particles spill over the edge of jellium by this number divided by the Fermi wave number.
_SPILL = 0.7
# Inside ions, a gradient method's density can be negative by about this share of the guess.
_ROUNDED_SHARE = 0.15
# The solvent's inner loop may err by this many hartree per atom, times scf.tolerance squared.
_SOLVENT_ERROR = 0.1
# The least change of energy that a minimisation sees in single precision, in hartree per atom.
_SINGLE_PRECISION_ENERGY = 5e-7
# A quadrupole is made of free atoms, moved by this length in bohr both ways along each axis. The
# axes' weights add up to zero, and split a degenerate level by some tenths of an eV.
_QUADRUPOLE_LENGTH, _QUADRUPOLE_WEIGHTS = 0.35, (-0.25, 0.07, 0.18)


def assemble(
    setup: Setup, layout: Layout, executor: Runner, advance: Advance | None = None
) -> Problem | Minimisation:
    grid, interaction, method = setup.grid, setup.interaction, setup.method
    hartree = Hartree.on(grid, layout, interaction.pair) if interaction.pair else None
    direct = [hartree] if hartree and interaction.direct else []
    attraction, repulsion = _fixed_charges(setup, layout, hartree)
    xc = _exchange_correlation(setup, layout)
    optional = _optional_terms(setup, layout, executor)
    terms = (attraction, *direct, *xc, repulsion, *optional)
    kept = [field for term in terms for field in term.constants]
    if isinstance(method, MinimisedMethod):
        problem = _minimisation(setup, method, layout, terms, hartree if direct else None, executor)
        executor.run(keep=[*kept, *problem.solver.constants, *problem.precondition.constants])
        return problem
    assert isinstance(method, MixedMethod)
    precondition: Preconditioner = _unscreened
    if direct:
        wave_number, has_fixed_count = setup.fermions.wave_number, bool(setup.particles)
        model = screening_model(grid.dimension, wave_number, method.mixing.permittivity)
        precondition = screening = Screening.of(direct[0], model, has_fixed_count, executor)
        kept.append(screening.interaction)
    executor.run(keep=kept)
    projections = {name: shells for term in terms for name, shells in term.projections.items()}
    fermions = replace(setup.fermions, projections=projections)
    solver = method.solver(fermions, executor, advance)
    typical = gas_density(grid.dimension, setup.fermions.wave_number)
    bound = LocalBound(typical, method.peak_slack) if isinstance(method, LevelMethod) else None
    is_whole = isinstance(method, LevelMethod) and not method.is_cut
    return Problem(grid, terms, solver, precondition, method.mixing, bound, may_refine=is_whole)


def _minimisation(
    setup: Setup,
    method: MinimisedMethod,
    layout: Layout,
    terms: tuple[Term, ...],
    hartree: Hartree | None,
    runner: Runner,
) -> Minimisation:
    grid, particles, scf = setup.grid, setup.particles, setup.settings.scf
    assert particles
    is_tight = scf.tolerance < SINGLE_PRECISION_TOLERANCE
    if scf.energy_tolerance:
        is_tight = scf.energy_tolerance < _SINGLE_PRECISION_ENERGY
    dtype = np.dtype(np.float64 if is_tight else np.float32)
    functional = method.functional(setup.fermions, layout, dtype)
    wave_number = max(
        setup.fermions.wave_number, (particles / grid.volume / gas_density(3)) ** (1 / 3)
    )
    precondition = RootPreconditioner.of(
        grid, layout, functional.stiffness, wave_number, hartree, runner
    )
    return Minimisation(
        grid, terms, functional, precondition, particles, method.mixing.depth, dtype
    )


def _fixed_charges(setup: Setup, layout: Layout, hartree: Hartree | None) -> tuple[Term, Term]:
    """Two terms: the external potential, and the mutual energy of the charges that cause it."""
    grid, model = setup.grid, setup.model
    if setup.ions:
        if not hartree or hartree.pair != Coulomb():
            hartree = Hartree.on(grid, layout, Coulomb())
        smooth = GaussianIons.on(setup.ions, hartree)
        energy, potential = smooth.solve()
        attraction = LocalPotential.of(smooth, potential, isinstance(setup.method, MinimisedMethod))
        return attraction, Ewald.of(smooth, energy)
    assert model
    potential, energy = _model_potential(model, grid, layout), Lazy.holding(0.0)
    if model.jellia and hartree:
        energy, repulsion = hartree(Density.of(background_density(model.jellia, grid, layout)))
        potential = potential.map(np.subtract, repulsion.total)
    return External(potential, grid.point_volume), Constant(energy)


def _optional_terms(setup: Setup, layout: Layout, runner: Runner) -> Iterator[Term]:
    ions, field = setup.ions, setup.fermions.electric_field
    if ions and setup.particles and field is not None:
        yield ElectricField.on(field, ions, setup.particles, setup.grid, layout)
    if ions and setup.interaction.dispersion:
        yield Dispersion.of(setup.interaction.xc, ions, setup.grid)
    if ions and (solvent := setup.interaction.solvent):
        scf = setup.settings.scf
        error = _SOLVENT_ERROR * len(ions) * min(scf.tolerance**2, scf.energy_tolerance or 1)
        yield Solvation.of(solvent, ions, setup.grid, layout, error, _precision(setup), runner)


def _precision(setup: Setup) -> np.dtype:
    """The floating-point type of those terms that can work in single precision."""
    scf = setup.settings.scf
    is_tight = scf.energy_tolerance or scf.tolerance < SINGLE_PRECISION_TOLERANCE
    return np.dtype(np.float64 if is_tight else np.float32)


def xc_term_at(temperature: float, setup: Setup, layout: Layout) -> Term:
    """The term of a thermal functional at another k_B T than the set-up's."""
    settings = setup.settings.with_keys({"method.smearing": temperature})
    [term] = _exchange_correlation(replace(setup, settings=settings), layout)
    return term


def _exchange_correlation(setup: Setup, layout: Layout) -> list[Term]:
    grid, pair, xc = setup.grid, setup.interaction.pair, setup.interaction.xc
    temperature = setup.settings.method.temperature
    if pair is None or xc == "none":
        return []
    if (shape := setup.method.xc_shape(grid)) != grid.shape and setup.ions and pair == Coulomb():
        fine = Semilocal(grid.with_shape(shape), functional_named(xc, temperature))
        return [Refined.of(fine, setup.ions, grid, layout, _precision(setup))]
    typical = gas_density(grid.dimension, setup.fermions.wave_number)
    floor = _FLOOR_SHARE * typical if setup.model else DENSITY_FLOOR
    floor = max(floor, setup.method.ripple_share * typical)
    term: Term
    if pair == Coulomb():
        term = Semilocal(grid, functional_named(xc, temperature), floor)
    else:
        term = Exchange.on(grid, pair, floor)
    if setup.method.density_changes_sign:
        # The width follows the first guess, so it vanishes in vacuum, where the term must be exact.
        term = Rounded(term, rough_density(setup, layout).total.map(_rounding_width))
    return [CoreCorrected.of(term, setup.ions, grid, layout) if setup.ions else term]


def rough_density(setup: Setup, layout: Layout) -> Density:
    """The first guess: free atoms, blurred jellium, or the Thomas–Fermi density of a model.

    With spin, each atom, or else the whole gas, is evenly polarised to its starting moment.
    """
    moments = setup.moments
    if setup.ions:
        atoms = free_atoms(setup.ions, setup.grid, layout)
        spin = None if moments is None else atoms.field(moments / setup.ions.valences)
        return Density.of(atoms.field(), spin)
    assert setup.model and setup.guess
    if jellia := setup.model.jellia:
        blur = _SPILL / setup.fermions.wave_number
        density = background_density(jellia, setup.grid, layout, blur)
    else:
        density = _model_potential(setup.model, setup.grid, layout).map(setup.guess.density)
    if moments is None:
        return Density.of(density)
    return Density.of(density, density.map(np.multiply, moments[0] / setup.guess.particles))


def spin_quadrupoles(setup: Setup, layout: Layout) -> Field:
    """A spin density that tells each atom's orbitals along the grid's three axes apart."""
    ions, grid = setup.ions, setup.grid
    assert ions
    steps = _QUADRUPOLE_LENGTH * grid.cell / np.linalg.norm(grid.cell, axis=1, keepdims=True)
    shifted_atoms = [
        free_atoms(replace(ions, positions=ions.positions + sign * step), grid, layout).field(
            np.full(len(ions), weight)
        )
        for step, weight in zip(steps, _QUADRUPOLE_WEIGHTS, strict=True)
        for sign in (1, -1)
    ]
    return reduce(lambda total, part: total.map(np.add, part), shifted_atoms)


def _model_potential(model: Model, grid: Grid, layout: Layout) -> Field:
    """The sum of a model's closed-form and stored potentials, without its jellium's."""
    potential = Field.generate(layout, _closed_forms, grid, model.potentials)
    return potential.map(np.add, model.stored.field(layout)) if model.stored else potential


def _closed_forms(region: Region, grid: Grid, potentials: tuple[ModelPotential, ...]) -> Array:
    block, positions = np.zeros([part.stop - part.start for part in region]), grid.positions(region)
    for potential in potentials:
        block += potential(positions)
    return block


def _rounding_width(density: Array) -> Array:
    return _ROUNDED_SHARE * np.maximum(density, 0)


def _unscreened(_ldos: Field, residual: Density) -> Density:
    return residual
