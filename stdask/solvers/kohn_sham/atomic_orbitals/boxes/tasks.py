"""The tasks of one periodic fragment, or box. In vacuum the box is None, and has no levels."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from stdask.arrays import Array, Region
from stdask.orbitals.dos import LevelAxis
from stdask.orbitals.kpoints import FilledBands
from stdask.solvers.kohn_sham.atomic_orbitals.boxes.box import Box, BoxPotential, SharedByBoxes
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.levels import (
    CoreLevels,
    LevelRequest,
    Levels,
    Occupation,
)
from stdask.solvers.kohn_sham.atomic_orbitals.matrices import analysis, on_grid
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.blocks import Chunk
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.evaluation import Shapes
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.integrals import RIDGE, Integrals
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.matrix import Matrix
from stdask.solvers.kohn_sham.atomic_orbitals.matrices.shells import AtomMatrices
from stdask.solvers.kohn_sham.atomic_orbitals.whole.levels import overlap_factor
from stdask.terms.parts import DENSITY


def potential(
    box: Box | None,
    window: Array,
    v_tau: Array | None,
    matrices: AtomMatrices,
    shared: SharedByBoxes,
) -> BoxPotential | None:
    """The potential in a box, from fields on `Fragment.readable` and all atoms' matrices."""
    if not box:
        return None
    return BoxPotential(
        box.fragment.folded(window, shared.grid) + box.mending,
        None if v_tau is None else box.fragment.folded(v_tau, shared.grid),
        {name: by_atom[box.atoms] for name, by_atom in matrices.items()},
    )


def solved(
    box: Box,
    request: LevelRequest,
    last: Sequence[CoreLevels] | None,
    potential: BoxPotential,
    shared: SharedByBoxes,
    shapes: Shapes,
) -> list[CoreLevels]:
    """The box's levels at each k-point, built on those of the `last` iteration if there are any."""
    if last and all(at_k.levels.basis.is_complete for at_k in last):
        levels = _following(box, potential, [at_k.levels for at_k in last], request, shared, shapes)
    else:
        levels = _first(box, potential, request, shared, shapes)
    core_levels = []
    for (kpoint, weight), at_k in zip(shared.kpoints.items(), levels, strict=True):
        images = box.core_overlap.at(kpoint, single=True) @ at_k.vectors
        shares = np.einsum("in,in->n", at_k.vectors.conj(), images).real
        core_levels.append(CoreLevels(at_k, weight * shares.astype(float)))
    return core_levels


def _first(
    box: Box, potential: BoxPotential, request: LevelRequest, shared: SharedByBoxes, shapes: Shapes
) -> Iterator[Levels]:
    integrals = Integrals.of(box.centres, shared.tables, 1)
    matrix = on_grid.potential_matrix(box.whole, potential.local, shapes, potential.v_tau)
    local = integrals.kinetic + Matrix.joined(integrals.pairs, [matrix.piece()])
    for kpoint in shared.kpoints:
        hamiltonian = local.at(kpoint)
        integrals.add_projectors(hamiltonian, kpoint)
        if potential.matrices:
            shells = shared.tables.shells
            shells.add_at_kpoint(hamiltonian, integrals.projection, kpoint, potential.matrices)
        factor = overlap_factor(integrals.overlap.at(kpoint))
        levels = Levels.diagonalised(hamiltonian, factor, potential, box.electrons, request)
        del hamiltonian, factor
        yield levels


def _following(
    box: Box,
    potential: BoxPotential,
    last: Sequence[Levels],
    request: LevelRequest,
    shared: SharedByBoxes,
    shapes: Shapes,
) -> Iterator[Levels]:
    # The eigenbases of the k-points may date from different passes.
    on_grid_since: dict[BoxPotential, Matrix] = {}
    for kpoint, levels in zip(shared.kpoints, last, strict=True):
        earlier = levels.basis.potential
        change = potential - earlier
        if earlier not in on_grid_since:
            matrix = on_grid.potential_matrix(box.whole, change.local, shapes, change.v_tau)
            on_grid_since[earlier] = matrix
        square = on_grid_since[earlier].at(kpoint, single=True)
        if box.projection:
            shared.tables.shells.add_at_kpoint(square, box.projection, kpoint, change.matrices)
        yield levels.following(square, potential, box.electrons, request)


def density(
    box: Box | None,
    patch: Region,
    core_levels: Sequence[CoreLevels],
    occupation: Occupation,
    shared: SharedByBoxes,
    shapes: Shapes,
    name: str,
) -> Array:
    """The box's Σ occupation(ε) |ψ|², or its τ, times the core's weight, on the points `patch`."""
    bands = list(filled_bands(core_levels, occupation, shared))
    if not (box and bands):
        return np.zeros([part.stop - part.start for part in patch])
    return band_sum(box.patch, patch, bands, shapes, name) * box.fragment.core_weights(shared.grid)


def band_sum(
    chunk: Chunk, region: Region, bands: Iterable[FilledBands], shapes: Shapes, name: str = DENSITY
) -> Array:
    """The density of these bands, or their τ if that is `name`, on a region of a box."""
    matrix = Matrix.zeros(chunk.pairs)
    for kpoint, _, vectors in bands:
        matrix.add_from(vectors @ vectors.conj().T, kpoint)
    return on_grid.density(chunk, region, matrix, shapes, 1, name)


def occupations(
    box: Box | None,
    core_levels: Sequence[CoreLevels],
    occupation: Occupation,
    shared: SharedByBoxes,
    name: str,
) -> list[tuple[Array, Array]]:
    """The box's atoms' indices, and their occupation matrices `name` times the core's weight."""
    if not box:
        return []
    assert box.projection
    bands = filled_bands(core_levels, occupation, shared)
    matrices = shared.tables.shells.cell_occupations(name, box.projection, bands)
    return [(box.atoms, box.shares[:, None, None] * matrices)]


def ridge_energy(
    box: Box | None,
    core_levels: Sequence[CoreLevels],
    occupation: Occupation,
    shared: SharedByBoxes,
) -> float:
    """The energy that `RIDGE` adds to the box's functions, times the core's weight at each atom."""
    if not box:
        return 0.0
    atoms = zip(box.shares, box.centres.home.kinds, strict=True)
    rows = np.concatenate([share * shared.tables.has_ridge[kind] for share, kind in atoms])
    bands = filled_bands(core_levels, occupation, shared)
    return RIDGE * float(sum(rows @ np.vecdot(vectors, vectors).real for *_, vectors in bands))


def in_spheres(
    box: Box | None,
    core_levels: Sequence[CoreLevels],
    shared: SharedByBoxes,
    tables: analysis.SphereTables,
    axis: LevelAxis,
) -> Array | float:
    """The binned DOS in the core's atomic spheres, as elements × l × energies; 0 without atoms."""
    if not (box and box.shares.any()):
        return 0.0
    cases = zip(shared.kpoints.items(), core_levels, strict=True)
    levels = ((k, weight, at_k.energies, at_k.vectors) for (k, weight), (at_k, _) in cases)
    return analysis.SphereProjection.of(box.centres, tables, box.shares).binned(levels, axis)


def filled_bands(
    core_levels: Sequence[CoreLevels], occupation: Occupation, shared: SharedByBoxes
) -> Iterator[FilledBands]:
    """The bands that hold particles, for each k-point that has any."""
    for (kpoint, weight), (levels, _) in zip(
        shared.kpoints.items(), core_levels, strict=bool(core_levels)
    ):
        energies, vectors = levels.filled(occupation, weight)
        if len(energies):
            yield FilledBands(kpoint, energies, vectors)
