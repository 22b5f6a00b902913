"""The orbitals' share of the forces and the stress: from the nonlocal and the kinetic operators.

Both are taken in reciprocal space, once after the loop. In a fragment each counts with the weight
of the core, so that the fragments' shares add up to the whole.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.orbitals.kpoints import KPoint
from stdask.parallel.spectral import resampled
from stdask.parallel.threads import in_blocks
from stdask.pseudopotentials.species import Species
from stdask.solvers.kohn_sham.cuts.faces import face_forces
from stdask.solvers.kohn_sham.plane_waves.bands import EMPTY
from stdask.solvers.kohn_sham.plane_waves.box import ROUGH_MESH, WaveBox
from stdask.solvers.kohn_sham.plane_waves.hamiltonian import WavePotential
from stdask.solvers.kohn_sham.plane_waves.projectors import Nonlocal, ProjectorSet
from stdask.solvers.kohn_sham.plane_waves.transform import Transform
from stdask.solvers.kohn_sham.plane_waves.waves import PlaneWaves
from stdask.system.boundary import PERIODIC
from stdask.system.grid import Grid
from stdask.system.superposition import Sites

_ATOMS_AT_ONCE = 24  # bounds the memory that their projectors take
_STEP = 1e-4  # the step of the central differences that give ∂p/∂q, per bohr


class ProjectorSums(NamedTuple):
    """One species' projector functions p(q), and the W(q) of its energy E = Σ p* W."""

    functions: ProjectorSet
    weights: Array


def nonlocal_forces(
    box: WaveBox,
    orbitals: Array,
    kpoint: KPoint,
    weights: Array,
    threads: int,
    potential: WavePotential | None = None,
) -> tuple[Array, list[ProjectorSums]]:
    """The forces on `core_atoms`, and the sums for `virial`. Of `potential`, `matrices` count."""
    if not (atoms := box.atoms):
        return np.zeros((0, 3)), []
    rows, waves = _filled(orbitals, weights), box.waves(kpoint)
    forces, in_core, sums = np.zeros((len(atoms), 3)), atoms.core_shares > 0, []
    ions = Nonlocal.of_ions(atoms, box.basis.reciprocal)
    for operator in (ions, *(potential.matrices if potential else ())):
        for kind in set(atoms[in_core].having(operator.sets).kinds):
            alike = np.flatnonzero(in_core & (atoms.kinds == kind))
            more_forces, of_species = _species_forces(operator[alike], waves, rows, threads)
            forces[alike] += more_forces
            sums.append(of_species)
    return forces[in_core], sums


def virial(
    box: WaveBox,
    orbitals: Array,
    kpoint: KPoint,
    weights: Array,
    sums: Sequence[ProjectorSums],
    potential: WavePotential | None = None,
) -> Array:
    """∂E/∂ε, given the `sums` of `nonlocal_forces`. Of `potential`, only `tau` counts."""
    rows, waves = _filled(orbitals, weights), box.waves(kpoint)
    result = _kinetic_virial(box, waves, rows)
    if potential and potential.tau is not None:
        result += _tau_virial(box, waves, rows, potential.tau)
    return sum((_nonlocal_virial(*of_species, waves.vectors) for of_species in sums), result)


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


def _filled(orbitals: Array, weights: Array) -> Array:
    """The orbitals that hold particles, each times the root of its weight."""
    chosen = weights > EMPTY * weights.max(initial=0)
    return orbitals[chosen] * np.sqrt(weights[chosen, None]).astype(orbitals.real.dtype)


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
    transform, result = Transform.of(waves, box.mesh()), np.zeros((3, 3))
    weight = box.core_weights(transform.shape) * resampled(tau, transform.shape)
    for b, slopes in enumerate(waves.gradient(rows)):
        for a, images in enumerate(waves.gradient(transform.multiplied(slopes, weight))):
            result[a, b] = np.vecdot(rows, images).real.sum(dtype=float)
    return result


def _species_forces(
    operator: Nonlocal, waves: PlaneWaves, rows: Array, threads: int
) -> tuple[Array, ProjectorSums]:
    """The forces on atoms of one species, whose projectors are p(q) exp(−iq·R).

    With W(q) = exp(iq·R) Σ D ⟨ψ|p⟩ ψ(q), the energy is E = Σ p* W. So the force is 2 Im Σ q p* W.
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

    total = reduce(np.add, in_blocks(summed, len(atoms), _ATOMS_AT_ONCE, threads))
    return forces, ProjectorSums(functions, total)


def _nonlocal_virial(functions: ProjectorSet, total: Array, vectors: Array) -> Array:
    """∂E/∂ε = −E − 2 Re Σ q ⊗ ∇p* W, for W = `total` at the wave `vectors` q."""
    energy = np.sum(functions.form_factors(vectors).conj() * total).real
    changes = (
        functions.form_factors(vectors + step) - functions.form_factors(vectors - step)
        for step in _STEP * np.eye(3)
    )
    slopes = np.array([np.einsum("jw,jw->w", change.conj(), total).real for change in changes])
    return -energy * np.eye(3) - slopes @ vectors / _STEP
