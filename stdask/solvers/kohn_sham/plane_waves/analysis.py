"""Tasks that look at a box's orbitals: their shares in the atoms' spheres, and their values."""

import math

import ducc0
import numpy as np

from stdask.arrays import Array
from stdask.orbitals.dos import LevelAxis
from stdask.orbitals.kpoints import KPoint
from stdask.orbitals.spheres import DEGREES, Spheres
from stdask.parallel.threads import in_blocks
from stdask.solvers.kohn_sham.plane_waves.box import WaveBox
from stdask.solvers.kohn_sham.plane_waves.projectors import BySpecies

_ATOMS_AT_ONCE = 16  # bounds the memory that their projectors take


def in_spheres(
    box: WaveBox,
    orbitals: Array,
    kpoint: KPoint,
    weights: Array,
    energies: Array,
    spheres: Spheres,
    sets: BySpecies,
    axis: LevelAxis,
    threads: int,
) -> Array:
    """The binned DOS in the core's spheres, as species × l × energies. `sets` project on them."""
    waves, atoms = box.waves(kpoint), box.core_atoms
    assert atoms is not None

    def part(some: slice) -> Array:
        overlaps = orbitals @ atoms[some].rows(sets, waves, orbitals.dtype).conj().T
        return spheres.shares(overlaps, atoms.kinds[some], atoms.core_shares[some])

    empty = np.zeros((len(sets), DEGREES, len(orbitals)))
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
