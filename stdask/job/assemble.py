"""A resolved set-up, turned into fields on the workers."""

import numpy as np

from stdask.arrays import Array
from stdask.job.setup import Setup
from stdask.parallel.executor import Executor
from stdask.parallel.layout import Layout
from stdask.scf.filling import GivenParticles
from stdask.scf.ions import atomic_density, external_potential
from stdask.scf.loop import Preconditioner, State
from stdask.scf.preconditioner import Screening
from stdask.scf.problem import Problem
from stdask.scf.terms import Term
from stdask.scf.terms.hartree import Hartree
from stdask.scf.terms.lda import LocalDensity
from stdask.system.pairs import Coulomb


def assemble(setup: Setup, layout: Layout, executor: Executor) -> tuple[Problem, Preconditioner]:
    grid, xc = setup.grid, setup.settings.interaction.xc
    hartree = Hartree.on(grid, layout, Coulomb())
    screening = Screening.of(hartree, setup.wave_number, fixed_particles=True)
    external, energy = external_potential(setup.ions, hartree)
    [ion_energy] = executor.run(energy, keep=[hartree.multiplier, screening.interaction, external])
    terms: tuple[Term, ...] = (hartree,)
    if xc != "none":
        terms += (LocalDensity(grid.point_volume, correlation=xc == "lda"),)
    problem = Problem(
        grid, external, terms, setup.method, GivenParticles(setup.particles), ion_energy
    )
    return problem, screening


def first_state(setup: Setup, layout: Layout, executor: Executor) -> State:
    density = atomic_density(setup.ions, setup.grid, layout)
    particles = density.map(np.sum).total()
    density = density.map(_scaled, setup.particles / setup.grid.point_volume, particles)
    executor.run(keep=[density])
    return State(density)


def _scaled(block: Array, wanted: float, present: float) -> Array:
    return block * (wanted / present)
