"""What each box does in a pass. One in vacuum is None, and has no levels."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from stdask.arrays import Array, Region
from stdask.orbitals.dos import LevelAxis
from stdask.solvers.kohn_sham.atomic_orbitals.boxes.box import Box, Shared
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import (
    CoreLevels,
    Eigenbasis,
    LevelRequest,
    Levels,
    Occupation,
)
from stdask.solvers.kohn_sham.atomic_orbitals.matrices import on_grid
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.analysis import (
    SphereProjection,
    SphereTables,
)
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.blocks import Chunk
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import Shapes
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.integrals import (
    RIDGE,
    FilledBands,
    Integrals,
)
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix
from stdask.solvers.kohn_sham.atomic_orbitals.whole.exact import LEAST_OCCUPATION


def potential(box: Box | None, window: Array, shared: Shared) -> Array | None:
    return box.potential(window, shared.grid) if box else None


def solved(
    box: Box,
    request: LevelRequest,
    potential: Array,
    last: Sequence[CoreLevels] | None,
    shared: Shared,
    shapes: Shapes,
) -> list[CoreLevels]:
    if last:
        levels = _following(box, potential, [one.levels for one in last], request, shared, shapes)
    else:
        levels = _first(box, potential, request, shared, shapes)
    found = []
    for (kpoint, weight), one in zip(shared.kpoints.items(), levels, strict=True):
        images = box.core_overlap.at(kpoint, single=True) @ one.vectors
        shares = np.einsum("in,in->n", one.vectors.conj(), images).real
        found.append(CoreLevels(one, weight * shares.astype(float)))
    return found


def _first(
    box: Box, potential: Array, request: LevelRequest, shared: Shared, shapes: Shapes
) -> Iterator[Levels]:
    integrals = Integrals.of(box.centres, shared.tables, 1)
    matrix = on_grid.potential_matrix(box.whole, potential, shapes)
    local = integrals.kinetic + Matrix.joined(integrals.pairs, [matrix.piece()])
    for kpoint in shared.kpoints:
        hamiltonian = local.at(kpoint)
        integrals.add_projectors(hamiltonian, kpoint)
        basis = Eigenbasis.of(hamiltonian, integrals.overlap.at(kpoint), potential)
        del hamiltonian
        yield Levels.lowest(basis, box.electrons, request)


def _following(
    box: Box,
    potential: Array,
    last: Sequence[Levels],
    request: LevelRequest,
    shared: Shared,
    shapes: Shapes,
) -> Iterator[Levels]:
    changes: list[tuple[Array, Matrix]] = []  # K-points may date from different passes.
    for kpoint, levels in zip(shared.kpoints, last, strict=True):
        earlier = levels.basis.potential
        change = next((matrix for known, matrix in changes if known is earlier), None)
        if not change:
            change = on_grid.potential_matrix(box.whole, potential - earlier, shapes)
            changes.append((earlier, change))
        yield levels.following(change.at(kpoint, single=True), potential, box.electrons, request)


def density(
    box: Box | None,
    patch: Region,
    found: Sequence[CoreLevels],
    occupation: Occupation,
    shared: Shared,
    shapes: Shapes,
) -> Array:
    """Σ occupation(ε) |ψ|², times the core's weight."""
    bands = list(filled_bands(found, occupation, shared))
    if not (box and bands):
        return np.zeros([part.stop - part.start for part in patch])
    return band_sum(box.patch, patch, bands, shapes) * box.fragment.core_weights(shared.grid)


def band_sum(chunk: Chunk, region: Region, bands: Iterable[FilledBands], shapes: Shapes) -> Array:
    """Σ |ψ|² on some of a box's points."""
    matrix = Matrix.zeros(chunk.pairs)
    for kpoint, _, vectors in bands:
        matrix.add_from(vectors @ vectors.conj().T, kpoint)
    return on_grid.density(chunk, region, matrix, shapes, 1)


def ridge_energy(
    box: Box | None, found: Sequence[CoreLevels], occupation: Occupation, shared: Shared
) -> float:
    if not box:
        return 0.0
    atoms = zip(box.shares, box.centres.home.kinds, strict=True)
    rows = np.concatenate([share * shared.tables.has_ridge[kind] for share, kind in atoms])
    bands = filled_bands(found, occupation, shared)
    return RIDGE * float(sum(rows @ np.vecdot(vectors, vectors).real for *_, vectors in bands))


def in_spheres(
    box: Box | None,
    found: Sequence[CoreLevels],
    shared: Shared,
    tables: SphereTables,
    axis: LevelAxis,
) -> Array | float:
    if not (box and box.shares.any()):
        return 0.0
    cases = zip(shared.kpoints.items(), found, strict=True)
    levels = ((k, weight, one.energies, one.vectors) for (k, weight), (one, _) in cases)
    return SphereProjection.of(box.centres, tables, box.shares).binned(levels, axis)


def filled_bands(
    found: Sequence[CoreLevels], occupation: Occupation, shared: Shared
) -> Iterator[FilledBands]:
    """The bands that hold particles, for each k-point that has any."""
    for (kpoint, weight), (levels, _) in zip(shared.kpoints.items(), found, strict=bool(found)):
        weights = occupation(levels.energies)
        if (chosen := weights > LEAST_OCCUPATION).any():
            roots = np.sqrt(weight * weights[chosen]).astype(levels.vectors.real.dtype)
            yield FilledBands(kpoint, levels.energies[chosen], levels.vectors[:, chosen] * roots)
