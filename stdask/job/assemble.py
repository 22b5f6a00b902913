"""A resolved set-up, turned into fields on the workers."""

import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.executor import Executor
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.scf.loop import Preconditioner
from stdask.scf.preconditioner import Screening
from stdask.scf.problem import Problem
from stdask.setup.model import Model
from stdask.setup.resolve import Setup
from stdask.system.balls import gas_density
from stdask.system.grid import Grid
from stdask.system.pairs import Coulomb
from stdask.system.potentials import Potential
from stdask.terms import Term
from stdask.terms.background import background_density
from stdask.terms.exchange import Exchange
from stdask.terms.hartree import Hartree
from stdask.terms.lda import DENSITY_FLOOR, LocalDensity
from stdask.terms.local_potential import atomic_density, external_potential
from stdask.terms.rounded import Rounded

# A model may have any scale, so its density floor is this share of its typical density.
_FLOOR_SHARE = 3e-4
# Over the Fermi wave number: how far particles spill over the edge of jellium.
_SPILL = 0.7
# The gradient methods' densities change sign in ions, and ripple in vacuum, by about these shares.
_ROUNDED_SHARE, _RIPPLE_SHARE = 0.15, 0.02


def assemble(setup: Setup, layout: Layout, executor: Executor) -> tuple[Problem, Preconditioner]:
    grid, interaction = setup.grid, setup.interaction
    hartree = Hartree.on(grid, layout, interaction.pair) if interaction.pair else None
    external, energy = _external(setup, layout, hartree)
    terms, kept = _exchange_correlation(setup), [external]
    if terms and setup.method.factorization.gradient_leg:
        # A share of the first guess, which vanishes in vacuum, where the term must stay exact.
        width = rough_density(setup, layout).map(_rounding_width)
        terms, kept = (Rounded(terms[0], width),), [*kept, width]
    precondition: Preconditioner = _unscreened
    if hartree and interaction.direct:
        screening = Screening.of(
            hartree, setup.wave_number, bool(setup.particles), executor.threads
        )
        precondition = screening
        terms, kept = (hartree, *terms), [hartree.multiplier, screening.interaction, *kept]
    [ion_energy] = executor.run(energy, keep=kept)
    return Problem(grid, external, terms, setup.method, setup.filling, ion_energy), precondition


def _external(setup: Setup, layout: Layout, hartree: Hartree | None) -> tuple[Field, Lazy]:
    """The external potential, and the energy of the charges that cause it."""
    grid, model = setup.grid, setup.model
    if setup.ions:
        if not hartree or hartree.pair != Coulomb():
            hartree = Hartree.on(grid, layout, Coulomb())
        return external_potential(setup.ions, hartree)
    assert model
    potential = _model_potential(model, grid, layout)
    if not (model.jellia and hartree):
        return potential, Lazy.holding(0.0)
    energy, repulsion = hartree(background_density(model.jellia, grid, layout))
    return potential.map(np.subtract, repulsion), energy


def _exchange_correlation(setup: Setup) -> tuple[Term, ...]:
    grid, pair, xc = setup.grid, setup.interaction.pair, setup.interaction.xc
    if pair is None or xc == "none":
        return ()
    typical = gas_density(grid.dimension, setup.wave_number)
    floor = _FLOOR_SHARE * typical if setup.model else DENSITY_FLOOR
    if setup.method.factorization.gradient_leg:
        floor = _RIPPLE_SHARE * typical
    if pair == Coulomb():
        return (LocalDensity(grid.point_volume, correlation=xc == "lda", floor=floor),)
    return (Exchange.on(grid, pair, floor),)


def rough_density(setup: Setup, layout: Layout) -> Field:
    if setup.ions:
        return atomic_density(setup.ions, setup.grid, layout)
    assert setup.model and setup.guess
    if jellia := setup.model.jellia:
        return background_density(jellia, setup.grid, layout, _SPILL / setup.wave_number)
    return _model_potential(setup.model, setup.grid, layout).map(setup.guess.density)


def _model_potential(model: Model, grid: Grid, layout: Layout) -> Field:
    """All but that of the jellium."""
    potential = Field.generate(layout, _closed_forms, grid, model.potentials)
    return potential.map(np.add, model.stored.field(layout)) if model.stored else potential


def _closed_forms(region: Region, grid: Grid, potentials: tuple[Potential, ...]) -> Array:
    block, positions = np.zeros([part.stop - part.start for part in region]), grid.positions(region)
    for potential in potentials:
        block += potential(positions)
    return block


def _rounding_width(density: Array) -> Array:
    return _ROUNDED_SHARE * np.maximum(density, 0)


def _unscreened(residual: Field, _states: Field) -> Field:
    return residual
