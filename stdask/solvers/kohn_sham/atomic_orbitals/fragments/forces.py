"""The forces on a core's atoms, all from its own cluster.

Pulay's terms nearly cancel, as 2 ⟨∇φ|H − ε|ψ⟩ does, but only for the ψ of one cluster. So an atom
takes its own rows of P and W, and these are never averaged with their transposes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.solvers.kohn_sham.atomic_orbitals import on_grid
from stdask.solvers.kohn_sham.atomic_orbitals.evaluation import Shapes
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.cluster import Fragment, Shared
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.filling import Occupation
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import FixedRows, Levels, projections
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.selection import dense, fill, merged
from stdask.solvers.kohn_sham.atomic_orbitals.integrals import Integrals
from stdask.solvers.kohn_sham.atomic_orbitals.matrix import Matrix, Piece
from stdask.solvers.kohn_sham.atomic_orbitals.pairs import Pairs

KINETIC_POWER = -2 / 3
"""Of the volume, in the kinetic energy. The rows' shares of that, with the projectors' energy, add
up badly. So their pressure is left out here, and the solver puts in that of the cores' shares."""


class AtomForces(NamedTuple):
    """Some atoms with their forces, in which an atom may come again; and ∂E/∂ε."""

    atoms: Array
    forces: Array
    virial: Array

    @classmethod
    def none(cls) -> "AtomForces":
        return cls(np.zeros(0, int), np.zeros((0, 3)), np.zeros((3, 3)))

    def plus(self, other: "AtomForces") -> "AtomForces":
        atoms, places = np.unique(np.append(self.atoms, other.atoms), return_inverse=True)
        forces = np.zeros((len(atoms), 3))
        np.add.at(forces, places, np.vstack([self.forces, other.forces]))
        return AtomForces(atoms, forces, self.virial + other.virial)


def of_tables(
    fragment: Fragment,
    own: Integrals | None,
    shared: Shared,
    fixed: Sequence[FixedRows],
    potential: Piece,
    levels: Levels,
    occupation: Occupation,
) -> tuple[AtomForces, Piece | None]:
    """Those of the two-centre integrals, and the core's rows of P for those of the grid."""
    if not own:
        return AtomForces.none(), None
    tables, rows, columns = shared.tables, fragment.own_functions, fragment.functions
    vectors = levels.vectors.astype(float)
    filled = vectors * occupation(levels.energies)
    p, w = (
        one @ vectors.T for one in (filled[: rows.size], -filled[: rows.size] * levels.energies)
    )
    density, energy = (fill(Matrix.zeros(own.pairs), one, rows, columns) for one in (p, w))
    gradients = tables.kinetic.gradients(density) + tables.overlap.gradients(energy)
    # The terms have thinned the density as the volume grows, but its functions are rigid.
    local = density.values @ potential.values
    rest = -energy.values @ own.overlap.values - local
    virial = gradients.T @ own.pairs.vectors() + (local - KINETIC_POWER * rest) * np.eye(3)
    result = AtomForces(own.pairs.members[0], 2 * gradients, virial)

    # The core's functions move against all projectors.
    piece, pairs = merged([one.projection for one in fixed]), own.projection.pairs
    sites = fragment.projector_sites
    sites = sites[np.isin(sites.atoms, pairs.members[1])]
    if len(sites.atoms):
        overlaps, strengths, selection = projections(fragment, shared, piece, sites)
        weights = fill(Matrix.zeros(pairs), 2 * p @ overlaps * strengths, rows, selection)
        gradients = tables.projection.gradients(weights)
        result = result.plus(AtomForces(pairs.members[0], gradients, gradients.T @ pairs.vectors()))

    # And its projectors against all functions.
    sites = fragment.sites[: fragment.own_count]
    pairs = Pairs.among(shared.centres, (fragment.sites, sites), tables.orbitals, tables.projectors)
    overlaps, strengths, selection = projections(fragment, shared, piece, sites)
    weights = fill(
        Matrix.zeros(pairs), 2 * filled @ (vectors.T @ overlaps * strengths), columns, selection
    )
    moved = AtomForces(pairs.members[1], -tables.projection.gradients(weights), np.zeros((3, 3)))
    return result.plus(moved), density.piece()


def of_grid(
    fragment: Fragment | None, potential: Array, rows: Sequence[Piece], shapes: Shapes
) -> AtomForces:
    """Those of ∫ V n over a core, for the atoms that reach it. `rows` are their cores' of P."""
    if not fragment:
        return AtomForces.none()
    inner = fragment.inner_functions
    matrix = fragment.on_chunk(dense(merged(rows), inner, inner))
    (sites, forces), virial = on_grid.pulay_terms(fragment.chunk, potential, matrix, shapes, 1)
    return AtomForces(fragment.sites.atoms[sites], forces, virial)
