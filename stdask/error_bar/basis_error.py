"""What atomic orbitals miss of plane waves, from small boxes that are solved in both.

A box's own error, from its seams and its few k-points, is the same in both and cancels.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.error_bar.sampling import Sample, valence_by_core
from stdask.error_bar.survey import Survey
from stdask.job.stored import StoredResult
from stdask.orbitals.band_limit import band_limited
from stdask.parallel.executor import Advance, Runner
from stdask.solvers.kohn_sham.atomic_orbitals.method import AtomicOrbitalMethod, local_filter
from stdask.solvers.kohn_sham.cuts.geometry import Cut
from stdask.solvers.kohn_sham.cuts.seams import matching_lengths
from stdask.solvers.kohn_sham.plane_waves.method import PlaneWaveMethod

# In bohr: the edge of a core, and the shortest and the longest box around it.
_CORE, _BOX, _LONGEST_BOX = 7.0, 15.0, 21.0
# In bohr: half the width of a soft face, and the halo beyond an open boundary.
_SOFTNESS, _OUTER_HALO = 1.2, 3.0
# A system of up to so many electrons is solved whole.
_WHOLE_ELECTRONS = 130
# In bohr: the thickness of the supercell that the k-points stand for.
_SUPERCELL = 20.0


class BasisError(NamedTuple):
    """The result in plane waves minus that in atomic orbitals, estimated for the whole system."""

    energy: float
    sampling_error: float
    distance: float
    forces: float
    """The root mean square difference of the force components, in hartree per bohr."""
    fragments: int


def small_boxes(subject: StoredResult) -> PlaneWaveMethod:
    """A plane-wave method whose boxes are cheap to solve. An axis that fits in a box is not cut."""
    fermions, used, grid = subject.fermions, subject.setup.method, subject.fermions.grid
    assert isinstance(used, AtomicOrbitalMethod)
    cuts, mesh = [], []
    for axis, (points, step) in enumerate(zip(grid.shape, grid.plane_spacing, strict=True)):
        if subject.facts["particles"] <= _WHOLE_ELECTRONS or points * step <= _LONGEST_BOX:
            cuts.append(Cut(1, points))
            mesh.append(min(used.mesh[axis], math.ceil(_SUPERCELL / (points * step))))
        else:
            shortest, longest, softness, outer = (
                math.ceil(length / step) for length in (_BOX, _LONGEST_BOX, _SOFTNESS, _OUTER_HALO)
            )
            length = min(matching_lengths(fermions, axis, shortest, longest), default=shortest)
            cuts.append(Cut(round(points * step / _CORE), length, softness, outer))
            mesh.append(1)
    return PlaneWaveMethod(
        first=used.first,
        cutoff=used.cutoff,
        smearing=used.smearing,
        mesh=tuple(mesh),
        cuts=tuple(cuts),
    )


def basis_error(
    subject: StoredResult,
    method: PlaneWaveMethod,
    count: int,
    seed: int,
    runner: Runner,
    advance: Advance | None,
) -> BasisError:
    """The error of the basis, from a sample of `count` boxes. `method` comes from `small_boxes`."""
    # The species of the method tell the atoms with tails from the others.
    grid, ions = subject.fermions.grid, method.first.ions
    assert ions
    # The forces of a change in the density must be those of the ions that the potential has.
    species = tuple(band_limited(element, local_filter(grid)) for element in ions.species)
    fermions = replace(subject.fermions, ions=replace(ions, species=species))
    subject = replace(subject, setup=replace(subject.setup, fermions=fermions))
    valences = valence_by_core(ions, grid, method.intervals(grid)).sum(axis=0)
    sample = Sample.draw(valences, count, seed)
    assert isinstance(subject.setup.method, AtomicOrbitalMethod)
    restricted = replace(method, span=subject.setup.method.bases)

    in_basis = Survey.of(subject, restricted, sample, runner, advance)
    exact = Survey.of(subject, method, sample, runner, advance, in_basis.spectrum)
    before, after = in_basis.density_changes(), exact.density_changes()
    errors: Array = exact.forces(after) - in_basis.forces(before)
    changes = [new - old for new, old in zip(after, before, strict=True)]
    return BasisError(
        *sample.total(exact.band_energies() - in_basis.band_energies()),
        sample.total(exact.distances(changes))[0] / subject.facts["particles"],
        math.sqrt(np.sum(errors**2) / max(errors.size, 1)),
        len(sample.numbers),
    )
