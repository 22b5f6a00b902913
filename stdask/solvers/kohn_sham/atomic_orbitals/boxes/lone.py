"""One box by itself."""

from collections.abc import Sequence

import numpy as np

from stdask.arrays import Array, Region
from stdask.solvers.kohn_sham.atomic_orbitals.boxes import forces, tasks
from stdask.solvers.kohn_sham.atomic_orbitals.boxes.box import Box, Shared
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.forces import AtomForces
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.lone import IN_VACUUM, FixedMu, LoneCore
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import Shapes
from stdask.system.superposition import Sites

# An atom with less of the core's weight has its force mostly from other boxes.
_LEAST_SHARE = 0.1


def lone_box(
    windows: Sequence[Array],
    core: Region,
    nearby: Sites,
    shared: Shared,
    filling: FixedMu,
    shapes: Shapes,
) -> LoneCore:
    """The windows of the potential are by spin."""
    # An atom's images are told apart, for each has a force of its own.
    nearby = Sites(nearby.coordinates, nearby.kinds, np.arange(len(nearby.kinds)))
    box, energy, found = Box.of(nearby, core, shared, shapes), 0.0, AtomForces.none()
    if not box:
        return IN_VACUUM
    for window in windows:
        potential = box.potential(window, shared.grid)
        levels = tasks.solved(box, potential, None, filling.request, shared, shapes)
        energy += filling.grand_potential(levels)
        if not box.shares.any():
            continue
        spin = levels, filling.occupation, shared, shapes
        found = found.plus(forces.of_bands(box, potential, *spin))
        found = found.plus(forces.of_faces(box, *spin, np.zeros(potential.shape)))
    inner = np.flatnonzero(box.shares > _LEAST_SHARE)
    inner = inner[np.lexsort(nearby.coordinates[box.atoms[inner]].T)]
    return LoneCore(energy, found.on(box.atoms[inner]) / box.shares[inner, None])
