"""The forces on the atoms and the stress of the cell, after the loop's last iteration."""

import numpy as np

from stdask.arrays import Array
from stdask.input.settings import Settings
from stdask.job.calculation import Calculation
from stdask.parallel.field import integral
from stdask.parallel.lazy import total
from stdask.scf.minimisation import Minimisation
from stdask.scf.state import Iteration
from stdask.setup.setup import Setup
from stdask.solvers.family import family_of
from stdask.system.boundary import periodic_projector
from stdask.system.symmetry import denoised
from stdask.terms import Derivatives, isotropic_stress
from stdask.terms.atom_sums import free_atoms

# The most asymmetry that a grid or a loose loop leaves, in atomic units: 0.03 eV/Å and 0.3 GPa.
_FORCE_NOISE, _STRESS_NOISE = 6e-4, 1e-5
# In electrons: the charge that rounding may give a neutral cell.
_NEUTRAL = 1e-6


def why_no_forces(settings: Settings) -> str | None:
    """Why this input has no forces and what to change, or None if it has them."""
    if settings.system.structure is None:
        return "a model has no atoms to move; give system.structure"
    if not family_of(settings.method.name).has_forces(settings.method):
        return (
            f'the method "{settings.method.name}" has no forces or stress, because its density is '
            'not the derivative δE/δV of its energy; use the method "kohn-sham" or "stv", or '
            'for simple metals "wang-teter" or "lkt"'
        )
    if not settings.interaction.is_coulomb:
        return "forces and stress need the plain Coulomb interaction; leave out interaction.pair"
    return None


def why_no_pressure(setup: Setup) -> str | None:
    """Why the pressure has no meaning: Bruneval et al., Phys. Rev. B 91, 024107 (2015)."""
    if not (all(setup.grid.pbc) and abs(setup.settings.system.charge) > _NEUTRAL):
        return None
    return (
        "the pressure of a charged cell depends on the arbitrary zero of its potential; keep the "
        "volume of the neutral cell, or add counter-ions"
    )


def forces_and_stress(
    calculation: Calculation, last: Iteration, with_stress: bool = True
) -> tuple[Array, Array | None]:
    """The forces −∂E/∂R, as atoms × 3, and the stress (1/Ω) ∂E/∂ε.

    The stress is None, and is not computed, unless it is asked for and an axis is periodic.
    """
    setup, problem = calculation.setup, calculation.problem
    assert setup.ions
    parts = [term.derivatives(last.density) for term in problem.terms]
    has_stress = with_stress and any(setup.grid.pbc)
    if isinstance(problem, Minimisation):
        root = last.density.total.map(np.asarray, problem.dtype).map(np.sqrt)
        kinetic = total(problem.solver.stress(root))
        if has_stress:  # Run alone, or its transforms would be in memory beside the terms'.
            calculation.executor.run(keep=[kinetic])
        parts = [Derivatives(stress=[kinetic]), *parts]
    else:
        band_forces, band_stress = problem.solver.forces(last.state.solver)
        of_bands = Derivatives(forces=band_forces, stress=[band_stress])
        parts = [of_bands, _of_residual(calculation, last, parts), *parts]
    pieces = [piece for part in parts for piece in part.forces]
    stresses = [piece for part in parts for piece in part.stress]
    values = calculation.executor.run(*pieces, *([total(stresses)] if has_stress else []))
    forces = np.zeros((len(setup.ions), 3))
    for numbers, on_them in values[: len(pieces)]:
        np.add.at(forces, numbers, on_them)
    # The grid and the fragments break the symmetry under translation a little.
    if not setup.method.forces_are_slopes:
        forces -= forces.mean(axis=0)
        if (field := setup.fermions.electric_field) is not None:
            forces += setup.settings.system.charge * field / len(forces)
    # The totals are made symmetric, for a relaxation would magnify the least trace of the grid.
    if symmetry := calculation.symmetry:
        forces = denoised(forces, symmetry.forces, _FORCE_NOISE)
    if not has_stress:
        return forces, None
    along = periodic_projector(setup.grid.cell, setup.grid.pbc)
    stress = along @ (values[-1] + values[-1].T) @ along / 2
    return forces, denoised(stress, symmetry.stress, _STRESS_NOISE) if symmetry else stress


def _of_residual(
    calculation: Calculation, last: Iteration, terms: list[Derivatives]
) -> Derivatives:
    """The correction −∫ (V[n_out] − V[n_in]) ∂n/∂R for a loop that is not fully converged.

    The free atoms stand in for n: Chan, Bohnen and Ho, Phys. Rev. B 47, 4771 (1993).
    """
    ions, grid = calculation.setup.ions, calculation.setup.grid
    assert ions
    after = [term.potential.total for term in terms if term.potential.spins]
    change = last.potential.total.map(_change, after)
    atoms = free_atoms(ions, grid, calculation.layout)
    forces, of_strain = atoms.derivatives(change)
    # The terms have thinned the density as the volume grows, but free atoms are rigid.
    product = integral([change], [atoms.field()], grid.point_volume)
    return Derivatives(forces=forces, stress=[of_strain, isotropic_stress(product, 1, grid)])


def _change(before: Array, parts: list[Array]) -> Array:
    return sum(parts, -before)
