"""The forces on the atoms and the stress of the cell, after the loop's last iteration."""

import numpy as np

from stdask.arrays import Array
from stdask.input.settings import Settings
from stdask.job.calculation import Calculation
from stdask.parallel.field import integral
from stdask.parallel.lazy import total
from stdask.scf.state import Iteration
from stdask.solvers.interface import family_of
from stdask.system.boundary import periodic_projector
from stdask.system.symmetry import denoised
from stdask.terms import isotropic_stress
from stdask.terms.atom_sums import free_atoms

# The most that a grid or a loose loop leaves: 0.03 eV/Å, and 0.3 GPa.
_FORCE_NOISE, _STRESS_NOISE = 6e-4, 1e-5


def why_no_forces(settings: Settings) -> str | None:
    """The cause and the remedy, if this input has no forces."""
    if settings.system.structure is None:
        return "a model has no atoms to move; give system.structure"
    if not family_of(settings.method.name).has_orbitals:
        return (
            f'the method "{settings.method.name}" has no forces or stress, because its density is '
            'not the derivative δE/δV of its energy; use the method "kohn-sham"'
        )
    if not settings.interaction.is_coulomb:
        return "forces and stress need the plain Coulomb interaction; leave out interaction.pair"
    return None


def forces_and_stress(calculation: Calculation, last: Iteration) -> tuple[Array, Array | None]:
    """−∂E/∂R, atoms × 3, and (1/Ω) ∂E/∂ε along the periodic axes, if there are any."""
    setup, problem = calculation.setup, calculation.problem
    assert setup.ions
    solver_forces, solver_stress = problem.solver.forces(last.state.solver)
    terms = [term.derivatives(last.density) for term in problem.terms]

    # What the loop has left adds −∫ (V[n_out] − V[n_in]) ∂n/∂R, where the free atoms stand in
    # for n: Chan, Bohnen and Ho, Phys. Rev. B 47, 4771 (1993).
    change = last.potential[0].map(_change, [one.potential[0] for one in terms if one.potential])
    atoms = free_atoms(setup.ions, setup.grid, calculation.layout)
    correction, of_strain = atoms.derivatives(change)
    # The terms have thinned the density as the volume grows, but free atoms are rigid.
    product = integral([change], [atoms.field()], setup.grid.point_volume)

    pieces = [*solver_forces, *correction, *(piece for one in terms for piece in one.forces)]
    stresses = [solver_stress, of_strain, isotropic_stress(product, 1, setup.grid)]
    stresses += [piece for one in terms for piece in one.stress]
    has_stress = any(setup.grid.pbc)
    values = calculation.executor.run(*pieces, *([total(stresses)] if has_stress else []))
    forces = np.zeros((len(setup.ions), 3))
    for numbers, on_them in values[: len(pieces)]:
        np.add.at(forces, numbers, on_them)
    # The grid and the fragments break the symmetry under translation a little.
    if not setup.method.forces_are_slopes:
        forces -= forces.mean(axis=0)
        if (field := setup.fermions.electric_field) is not None:
            forces += setup.settings.system.charge * field / len(forces)
    if not has_stress:
        return forces, None
    along = periodic_projector(setup.grid.cell, setup.grid.pbc)
    stress = along @ (values[-1] + values[-1].T) @ along / 2
    if symmetry := calculation.symmetry:
        # Of the totals, for a relaxation would magnify the least trace of the grid.
        forces = denoised(forces, symmetry.forces, _FORCE_NOISE)
        stress = denoised(stress, symmetry.stress, _STRESS_NOISE)
    return forces, stress


def _change(before: Array, parts: list[Array]) -> Array:
    return sum(parts, -before)
