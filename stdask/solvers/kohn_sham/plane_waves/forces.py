"""The orbitals' share of the forces and the stress: from the nonlocal and the kinetic operators.

Both are taken in reciprocal space, once after the loop. In a fragment each counts with the weight
of the core, so that the fragments' shares add up to the whole.
"""

from collections.abc import Sequence

import numpy as np

from stdask.arrays import Array
from stdask.orbitals.kpoints import KPoint
from stdask.parallel.threads import in_blocks
from stdask.pseudopotentials.species import Species
from stdask.solvers.kohn_sham.cuts.faces import face_forces
from stdask.solvers.kohn_sham.plane_waves.bands import EMPTY
from stdask.solvers.kohn_sham.plane_waves.box import ROUGH_MESH, WaveBox
from stdask.solvers.kohn_sham.plane_waves.hamiltonian import WavePotential
from stdask.solvers.kohn_sham.plane_waves.projectors import Nonlocal
from stdask.solvers.kohn_sham.plane_waves.transform import Transform, resampled
from stdask.solvers.kohn_sham.plane_waves.waves import PlaneWaves
from stdask.system.boundary import PERIODIC
from stdask.system.grid import Grid
from stdask.system.superposition import Sites

_ATOMS_AT_ONCE = 24  # bounds the memory that their projectors take
_STEP = 1e-4  # the step of the central differences that give ∂p/∂q, per bohr


def derivatives(
    box: WaveBox,
    orbitals: Array,
    kpoint: KPoint,
    weights: Array,
    threads: int,
    potential: WavePotential | None = None,
) -> tuple[Array, Array]:
    """The forces on `core_atoms`, and ∂E/∂ε. Of `potential`, only `tau` and `matrices` count."""
    chosen = weights > EMPTY * weights.max(initial=0)
    rows = orbitals[chosen] * np.sqrt(weights[chosen, None]).astype(orbitals.real.dtype)
    waves, atoms, virial = box.waves(kpoint), box.atoms, np.zeros((3, 3))
    if any(box.grid.pbc):
        virial = _kinetic_virial(box, waves, rows)
        if potential and potential.tau is not None:
            virial += _tau_virial(box, waves, rows, potential.tau)
    if not atoms:
        return np.zeros((0, 3)), virial
    forces, in_core = np.zeros((len(atoms), 3)), atoms.core_shares > 0
    ions = Nonlocal.of_ions(atoms, box.basis.reciprocal)
    for operator in (ions, *(potential.matrices if potential else ())):
        for kind in set(atoms[in_core].having(operator.sets).kinds):
            alike = np.flatnonzero(in_core & (atoms.kinds == kind))
            more_forces, more_virial = _nonlocal_derivatives(operator[alike], waves, rows, threads)
            forces[alike] += more_forces
            virial += more_virial
    return forces[in_core], virial


def face_correction(
    box: WaveBox, density: Array, species: Sequence[Species]
) -> tuple[Array, Array]:
    """The indices of the box's atoms with projectors, and the `face_forces` on them."""
    shape, atoms = box.fragment.shape, box.atoms_with_projectors
    assert atoms
    grid = Grid(box.cell, shape, PERIODIC, np.zeros(3))
    sites = Sites(atoms.positions @ np.linalg.inv(grid.steps), atoms.kinds, np.arange(len(atoms)))
    fields = resampled(density, shape), box.core_weights(shape)
    chosen, forces = face_forces(box.fragment, grid, *fields, sites, atoms.core_shares, species)
    return atoms.numbers[chosen], forces


def _kinetic_virial(box: WaveBox, waves: PlaneWaves, rows: Array) -> Array:
    """∂T/∂ε_ab = −Σ Re⟨cψ|q_a q_b|ψ⟩, for the core's weight c."""
    cored = rows
    if box.fragment.is_cut:
        transform = Transform.of(waves, box.mesh(ROUGH_MESH))
        cored = transform.multiplied(rows, box.core_weights(transform.shape))
    shares = np.einsum("bw,bw->w", cored.conj(), rows).real
    return -(waves.vectors.T * shares) @ waves.vectors


def _tau_virial(box: WaveBox, waves: PlaneWaves, rows: Array, tau: Array) -> Array:
    """Σ Re⟨ψ|∂_a c v ∂_b|ψ⟩: the change of ∫ c v τ under a strain, beyond τ's thinning as 1/Ω."""
    transform, virial = Transform.of(waves, box.mesh()), np.zeros((3, 3))
    weight = box.core_weights(transform.shape) * resampled(tau, transform.shape)
    for b, slopes in enumerate(waves.gradient(rows)):
        for a, images in enumerate(waves.gradient(transform.multiplied(slopes, weight))):
            virial[a, b] = np.vecdot(rows, images).real.sum(dtype=float)
    return virial


def _nonlocal_derivatives(
    operator: Nonlocal, waves: PlaneWaves, rows: Array, threads: int
) -> tuple[Array, Array]:
    """The forces and ∂E/∂ε of atoms of one species, whose projectors are p(q) exp(−iq·R).

    With W(q) = exp(iq·R) Σ D ⟨ψ|p⟩ ψ(q), the energy is E = Σ p* W. So the force is 2 Im Σ q p* W,
    and ∂E/∂ε = −E − 2 Re Σ q ⊗ ∇p* W.
    """
    atoms, vectors = operator.atoms, waves.vectors
    functions = operator.sets[atoms.kinds[0]]
    shapes, forces = functions.form_factors(vectors).conj(), np.empty((len(atoms), 3))

    def summed(some: slice) -> Array:
        indices = np.arange(some.start, some.stop)
        projectors = operator[indices].in_waves(waves, rows.dtype)
        overlaps = projectors.strengths @ (projectors.rows @ rows.conj().T)
        total = np.zeros_like(shapes)
        for index, part in zip(indices, np.split(overlaps @ rows, len(indices)), strict=True):
            phases = atoms.core_shares[index] * np.exp(1j * (vectors @ atoms.positions[index]))
            density = waves.coefficients_of(part) * phases
            forces[index] = 2 * np.einsum("jw,jw->w", shapes, density).imag @ vectors
            total += density
        return total

    total = sum(in_blocks(summed, len(atoms), _ATOMS_AT_ONCE, threads))
    changes = (
        functions.form_factors(vectors + step) - functions.form_factors(vectors - step)
        for step in _STEP * np.eye(3)
    )
    slopes = np.array([np.einsum("jw,jw->w", change.conj(), total).real for change in changes])
    return forces, -np.sum(shapes * total).real * np.eye(3) - slopes @ vectors / _STEP
