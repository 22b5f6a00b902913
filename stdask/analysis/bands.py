"""Band energies at any k-points, in a fixed potential."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stdask.analysis.band_path import BandPath
from stdask.arrays import Array
from stdask.errors import InputError
from stdask.job.fixed_potential import FixedPotential
from stdask.parallel.executor import Advance
from stdask.parallel.lazy import Lazy
from stdask.storage.levels import band_variables, dos_variables, gap_attributes
from stdask.storage.result import Contents
from stdask.storage.stores import Variable

# So many k-points first show how many bands all of them need.
_PROBES = 2
_GROWTH = 1.3


def band_structure(fixed: FixedPotential, path: BandPath, count: int | None) -> Contents:
    """Along a path, with the density of states of the mesh, and the gap over both."""
    _check_count(fixed, count)
    dos, mesh = fixed.levels()
    assert mesh
    eigenvalues = band_energies(fixed, path.kpoints, count)
    variables = band_variables(eigenvalues, path.kpoints) | dos_variables(dos, fixed.setup.ions)
    variables["distance"] = Variable(("kpoint",), path.distances, "bohr^-1")
    attributes = {"path": path.name, "labels": [list(one) for one in path.labels]}
    return Contents(variables, attributes | gap_attributes(mesh.gap(eigenvalues)))


def band_energies(fixed: FixedPotential, kpoints: Array, count: int | None) -> Array:
    """Spins × k-points × bands. Without a `count`, all that come into the window of levels."""
    _check_count(fixed, count)
    if count:
        return _lowest(fixed, kpoints, count)[..., :count]
    assert fixed.setup.particles
    # With the first empty band, however high it lies.
    moment = abs(fixed.setup.settings.system.magnetization or 0)
    least = math.ceil((fixed.setup.particles + moment) / 2 - 1e-3) + 1
    ceiling, mesh = fixed.mu + fixed.window.reach, fixed.known and fixed.known.mesh
    if mesh and mesh.eigenvalues.max() > ceiling:
        count = _below(mesh.eigenvalues, ceiling) + 1
    elif len(kpoints) > 2 * _PROBES:
        probes = kpoints[:: len(kpoints) // _PROBES][:_PROBES]
        count = _below(_up_to(fixed, probes, ceiling, least + 4), ceiling) + 1
    found = _up_to(fixed, kpoints, ceiling, max(count or 0, least) + 1)
    return found[..., : max(_below(found, ceiling), least)]


def _check_count(fixed: FixedPotential, count: int | None) -> None:
    if (count or 0) > (most := fixed.band_solver.most_bands):
        raise InputError(f"bands: the basis holds only {most}, not {count}")


def _below(eigenvalues: Array, ceiling: float) -> int:
    return int((eigenvalues < ceiling).sum(axis=2).max())


def _up_to(fixed: FixedPotential, kpoints: Array, ceiling: float, count: int) -> Array:
    most = fixed.band_solver.most_bands
    while True:
        found = _lowest(fixed, kpoints, min(count, most))
        if count >= most or found[..., -1].min() >= ceiling:
            return found
        count = math.ceil(_GROWTH * count)


def _lowest(fixed: FixedPotential, kpoints: Array, count: int) -> Array:
    """The orbitals are dropped, so any number of k-points fits into the memory."""
    tasks = eigenproblems(fixed, kpoints, count)
    report, share = fixed.advance if fixed.runner.in_process else None, 1 / len(tasks)
    calls = (Lazy(_energies, task, report, share).beside(task) for task in tasks)
    found = fixed.runner.run(*calls, advance=fixed.advance)
    return np.reshape(found, (len(fixed.potential), len(kpoints), -1))


def eigenproblems(fixed: FixedPotential, kpoints: Array, count: int) -> Sequence[Lazy]:
    """The solver's, spread evenly over the workers."""
    points = list(map(tuple, kpoints.tolist()))
    tasks = fixed.band_solver.eigenproblems(fixed.potential, points, count)
    for number, task in enumerate(tasks):
        task.home = (number + 0.5) / len(tasks)
    return tasks


def _energies(found: tuple[Any, Array], advance: Advance | None, share: float) -> Array:
    if advance:
        advance(share)
    return found[1]
