"""Band energies at any k-points, in a fixed potential."""

import math

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.job.fixed_potential import FixedPotential
from stdask.setup.band_path import ZonePath
from stdask.storage.levels import band_variables, dos_variables, gap_attributes
from stdask.storage.result import Contents
from stdask.storage.stores import Variable

# This many k-points are solved first, to estimate how many bands the others need.
_PROBES = 2
GROWTH = 1.3
"""The factor by which the number of bands grows when a solve has given too few."""


def band_structure(fixed: FixedPotential, path: ZonePath, count: int | None) -> Contents:
    """The bands along a path, the gap, and the density of states from the run's k-points.

    The gap is sought on the path, and on and between the run's k-points.
    """
    _check_count(fixed, count)
    dos = fixed.levels().dos
    eigenvalues = band_energies(fixed, path.kpoints, count)
    variables = band_variables(eigenvalues, path.kpoints) | dos_variables(dos, fixed.setup.ions)
    variables["distance"] = Variable(("kpoint",), path.distances, "bohr^-1")
    labels = [list(label) for label in path.labels]
    attributes = {"path": path.name, "lattice": path.lattice, "labels": labels}
    return Contents(variables, attributes | gap_attributes(fixed.gap(eigenvalues)))


def band_energies(fixed: FixedPotential, kpoints: Array, count: int | None) -> Array:
    """Energies as spins × k-points × bands: `count` bands, or all that reach below μ + 5 eV."""
    _check_count(fixed, count)
    if count:
        return fixed.energies(kpoints, count)[..., :count]
    assert fixed.setup.particles
    # The first empty band is included, however high it lies.
    moment = abs(fixed.setup.settings.system.magnetization or 0)
    least = math.ceil((fixed.setup.particles + moment) / 2 - 1e-3) + 1
    ceiling, mesh = fixed.mu + fixed.window.reach, fixed.known and fixed.known.mesh
    if mesh and mesh.eigenvalues.max() > ceiling:
        count = _bands_below(mesh.eigenvalues, ceiling) + 1
    elif len(kpoints) > 2 * _PROBES:
        probes = kpoints[:: len(kpoints) // _PROBES][:_PROBES]
        count = _bands_below(_solve_up_to(fixed, probes, ceiling, least + 4), ceiling) + 1
    energies = _solve_up_to(fixed, kpoints, ceiling, max(count or 0, least) + 1)
    return energies[..., : max(_bands_below(energies, ceiling), least)]


def _check_count(fixed: FixedPotential, count: int | None) -> None:
    if (count or 0) > (most := fixed.band_solver.most_bands):
        raise InputError(f"bands: the basis holds only {most}, not {count}")


def _bands_below(eigenvalues: Array, ceiling: float) -> int:
    return int((eigenvalues < ceiling).sum(axis=2).max())


def _solve_up_to(fixed: FixedPotential, kpoints: Array, ceiling: float, count: int) -> Array:
    most = fixed.band_solver.most_bands
    while True:
        energies = fixed.energies(kpoints, min(count, most))
        if count >= most or energies[..., -1].min() >= ceiling:
            return energies
        count = math.ceil(GROWTH * count)
