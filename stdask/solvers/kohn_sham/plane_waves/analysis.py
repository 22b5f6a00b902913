"""Tasks that look at a box's orbitals: their shares in the atoms' spheres, and their values."""

import math
from dataclasses import dataclass

import ducc0
import numpy as np

from stdask.arrays import Array
from stdask.orbitals.dos import LevelAxis
from stdask.orbitals.kpoints import KPoint
from stdask.orbitals.spheres import DEGREES, Spheres
from stdask.parallel.threads import in_blocks
from stdask.solvers.kohn_sham.plane_waves.box import WaveBox
from stdask.solvers.kohn_sham.plane_waves.projectors import BySpecies, ProjectorSet

_ATOMS_AT_ONCE = 16  # bounds the memory that their projectors take


@dataclass(frozen=True, eq=False)
class SphereSets:
    """The projectors that measure an orbital's weight in atomic spheres, in reciprocal space."""

    spheres: Spheres
    sets: BySpecies

    @classmethod
    def of(cls, spheres: Spheres, cutoff: float) -> "SphereSets":
        return cls(
            spheres, [ProjectorSet.in_reciprocal_space(p, cutoff) for p in spheres.projectors]
        )


def in_spheres(
    box: WaveBox,
    orbitals: Array,
    kpoint: KPoint,
    weights: Array,
    energies: Array,
    forms: SphereSets,
    axis: LevelAxis,
    threads: int,
) -> Array:
    """The binned DOS in the atomic spheres of the box's core, as species × l × energies."""
    waves, atoms = box.waves(kpoint), box.core_atoms
    assert atoms is not None

    def part(some: slice) -> Array:
        overlaps = orbitals @ atoms[some].rows(forms.sets, waves, orbitals.dtype).conj().T
        return forms.spheres.shares(overlaps, atoms.kinds[some], atoms.core_shares[some])

    empty = np.zeros((len(forms.sets), DEGREES, len(orbitals)))
    shares = sum(in_blocks(part, len(atoms), _ATOMS_AT_ONCE, threads), empty)
    return axis.binned(energies, shares * weights / waves.volume)


def orbital_values(box: WaveBox, orbitals: Array, kpoint: KPoint, band: int) -> Array:
    """One band's complex ψ on the grid. The box must be a whole cell."""
    waves, shape = box.waves(kpoint), box.fragment.shape
    spectrum = np.zeros(shape, complex)
    spectrum[*(waves.millers % shape).T] = waves.coefficients_of(orbitals[band, None])[0]
    turns = sum(np.ix_(*(k * np.arange(n) / n for k, n in zip(kpoint, shape, strict=True))))
    values = ducc0.fft.c2c(spectrum, forward=False) / math.sqrt(waves.volume)
    return values * np.exp(2j * np.pi * turns)
