"""The orbitals' share of the forces and the stress: from the nonlocal and the kinetic energy.

Both are taken in reciprocal space, once after the loop. In a fragment each counts with the weight
of the core, so that the fragments' shares add up to the whole.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.orbitals.kpoints import KPoint
from stdask.parallel.threads import in_blocks
from stdask.pseudopotentials.species import Species
from stdask.solvers.kohn_sham.cuts.faces import face_forces
from stdask.solvers.kohn_sham.plane_waves.box import ROUGH_MESH, Box
from stdask.solvers.kohn_sham.plane_waves.projectors import (
    BoxAtoms,
    ProjectorSet,
    ReciprocalProjectors,
)
from stdask.solvers.kohn_sham.plane_waves.transform import Transform, multiply, resampled
from stdask.solvers.kohn_sham.plane_waves.waves import PlaneWaves
from stdask.system.boundary import PERIODIC
from stdask.system.grid import Grid
from stdask.system.superposition import Sites

_EMPTY = 1e-9
_ATOMS_AT_ONCE = 24
# Of the central differences that give ∂β/∂q, per bohr.
_STEP = 1e-4


class Derivatives(NamedTuple):
    """Of one channel's energy."""

    forces: Array
    """On the box's `core_atoms`."""
    virial: Array
    """∂E/∂ε."""


def derivatives(
    box: Box, orbitals: Array, kpoint: KPoint, weights: Array, threads: int
) -> Derivatives:
    chosen = weights > _EMPTY * weights.max(initial=0)
    rows = orbitals[chosen] * np.sqrt(weights[chosen, None]).astype(orbitals.real.dtype)
    waves, atoms = box.waves(kpoint), box.core_atoms
    virial = _kinetic_virial(box, waves, rows) if any(box.grid.pbc) else np.zeros((3, 3))
    forces = np.zeros((len(atoms or ()), 3))
    for kind in set(atoms.kinds) if atoms else ():
        assert atoms
        alike = atoms.kinds == kind
        forces[alike], more = _nonlocal(atoms[alike], box.basis.reciprocal, waves, rows, threads)
        virial += more
    return Derivatives(forces, virial)


def face_correction(box: Box, density: Array, species: Sequence[Species]) -> tuple[Array, Array]:
    assert box.atoms
    shape, atoms = box.fragment.shape, box.atoms
    grid = Grid(box.cell, shape, PERIODIC, np.zeros(3))
    sites = Sites(atoms.positions @ np.linalg.inv(grid.steps), atoms.kinds, np.arange(len(atoms)))
    fields = resampled(density, shape), box.core_weights(shape)
    chosen, forces = face_forces(box.fragment, grid, *fields, sites, atoms.core_shares, species)
    return atoms.numbers[chosen], forces


def _kinetic_virial(box: Box, waves: PlaneWaves, rows: Array) -> Array:
    """∂T/∂ε_ab = −Σ Re⟨pψ|q_a q_b|ψ⟩, for the core's weight p."""
    cored = rows
    if box.fragment.is_cut:
        transform, cored = Transform.of(waves, box.mesh(ROUGH_MESH)), np.empty_like(rows)
        factors = (box.core_weights(transform.shape) / transform.size).astype(rows.real.dtype)
        for some, mesh in transform.on_mesh(rows):
            multiply(mesh.reshape(len(mesh), -1), factors.ravel())
            transform.from_mesh(mesh, cored[some])
    shares = np.einsum("bw,bw->w", cored.conj(), rows).real
    return -(waves.vectors.T * shares) @ waves.vectors


def _nonlocal(
    atoms: BoxAtoms, sets: tuple[ProjectorSet, ...], waves: PlaneWaves, rows: Array, threads: int
) -> tuple[Array, Array]:
    """For atoms of one species, whose projectors are β(q) exp(−iq·R).

    With W(q) = exp(iq·R) Σ D ⟨ψ|β⟩ ψ(q), the energy is E = Σ β* W. So the force is 2 Im Σ q β* W,
    and ∂E/∂ε = −E − 2 Re Σ q ⊗ ∇β* W.
    """
    functions, vectors = sets[atoms.kinds[0]], waves.vectors
    shapes, forces = functions.form_factors(vectors).conj(), np.empty((len(atoms), 3))

    def summed(some: slice) -> Array:
        projectors = ReciprocalProjectors.of(atoms[some], sets, waves, rows.dtype)
        overlaps = (projectors.rows @ rows.conj().T) * projectors.strengths[:, None]
        parts, total = np.split(overlaps @ rows, len(atoms[some])), np.zeros_like(shapes)
        for index, part in enumerate(parts, start=some.start):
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
