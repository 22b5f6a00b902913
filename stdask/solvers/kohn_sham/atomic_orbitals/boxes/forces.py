"""A periodic fragment's share of the forces: those in its box, weighted by its core."""

from collections.abc import Sequence

import numpy as np

from stdask.arrays import Array
from stdask.parallel.layout import Layout
from stdask.solvers.kohn_sham.atomic_orbitals.boxes.box import Box, BoxPotential, SharedByBoxes
from stdask.solvers.kohn_sham.atomic_orbitals.boxes.tasks import band_sum, filled_bands
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.forces import AtomForces, volume_virial
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import CoreLevels, Occupation
from stdask.solvers.kohn_sham.atomic_orbitals.matrices import on_grid
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import Shapes
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.integrals import Integrals, Weights
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.pairs import Pairs
from stdask.solvers.kohn_sham.cuts.faces import face_forces


def core_forces(
    box: Box | None,
    potential: BoxPotential,
    core_levels: Sequence[CoreLevels],
    occupation: Occupation,
    shared: SharedByBoxes,
    shapes: Shapes,
) -> AtomForces:
    if not (box and box.shares.any()):
        return AtomForces.none()
    spin = core_levels, occupation, shared, shapes
    weights = box.fragment.weights_in_box(shared.grid)
    return of_bands(box, potential, *spin).plus(of_faces(box, *spin, weights))


def of_bands(
    box: Box,
    potential: BoxPotential,
    core_levels: Sequence[CoreLevels],
    occupation: Occupation,
    shared: SharedByBoxes,
    shapes: Shapes,
) -> AtomForces:
    """The forces from the band energy, as the functions and the projectors move."""
    centres, tables, shares = box.centres, shared.tables, box.shares
    sites = centres.home[shares > 0], centres.with_images(2 * tables.orbitals.radii.max())
    pairs = Pairs.among(centres, sites, tables.orbitals, tables.orbitals)
    reached = Pairs.of_cell(centres, tables.orbitals, tables.projectors)
    integrals = Integrals.on(pairs, reached, tables)
    row_shares = np.repeat(shares, tables.orbitals.sizes[centres.home.kinds])
    bands = filled_bands(core_levels, occupation, shared)
    density, energy, by_projection = Weights.of(integrals, bands, potential.matrices, row_shares)

    gradients = tables.kinetic.gradients(density) + tables.overlap.gradients(energy)
    nonlocal_energy = shares @ by_projection.by_atom(integrals.projection) / 2
    kinetic = density.values @ integrals.kinetic.values + nonlocal_energy
    local = -energy.values @ integrals.overlap.values - kinetic
    virial = gradients.T @ pairs.vectors() + volume_virial(local, kinetic)
    result = AtomForces(box.atoms[pairs.members[0]], 2 * gradients, virial)

    gradients, (first, second, _) = tables.projection.gradients(by_projection), reached.members
    moving = shares[first, None] * gradients
    result = result.plus(AtomForces(box.atoms[first], moving, moving.T @ reached.vectors()))
    result = result.plus(AtomForces(box.atoms[second], -shares[second, None] * gradients))

    (atoms, forces), virial = on_grid.pulay_terms(
        box.whole, potential.local, density, shapes, 1, potential.v_tau
    )
    return result.plus(AtomForces(box.atoms[atoms], forces, virial))


def of_faces(
    box: Box,
    core_levels: Sequence[CoreLevels],
    occupation: Occupation,
    shared: SharedByBoxes,
    shapes: Shapes,
    weights: Array,
) -> AtomForces:
    """The box's `face_forces`. The energy's terms have seen its density times `weights`."""
    grid, bands = box.centres.grid, filled_bands(core_levels, occupation, shared)
    density = band_sum(box.whole, Layout.whole(grid.shape).region(0), bands, shapes)
    atoms, forces = face_forces(
        box.fragment, grid, density, weights, box.centres.home, box.shares, shared.species
    )
    return AtomForces(box.atoms[atoms], forces)
