"""A chain of images, the forces that nudge it onto the path of least energy, and its descent.

The tangent and the climbing image are those of Henkelman, Uberuaga and Jónsson, J. Chem. Phys. 113,
9901 and 9978 (2000), as ASE has them. Quantities are in Hartree atomic units.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.mep import NEB
from ase.units import Bohr, Hartree
from ase.utils.forcecurve import ForceFit, fit_raw

from stdask.arrays import Array
from stdask.job.stepping.optimiser import LONGEST_MOVE, bfgs_move, longest_row
from stdask.job.studies.neb.freedom import ImageFreedom
from stdask.storage.answers import Answer

LEAST_HUMP = 0.005 / Hartree
"""A rise or a dip of the energy below these 5 meV is within the error of relaxed images."""
# The springs' constant, 2 eV/Å². Being about as stiff as bonds, they do not slow the descent.
_SPRING = 2 * Bohr**2 / Hartree
# BFGS remembers this many rounds.
_MEMORY = 30


@dataclass(frozen=True, eq=False)
class Band:
    """All images with both ends: images × atoms × 3 positions and forces, and their energies."""

    positions: Array
    energies: Array
    forces: Array

    @classmethod
    def of(cls, answers: Sequence[Answer]) -> "Band":
        return cls(
            np.array([answer.positions for answer in answers]),
            np.array([answer.energy for answer in answers]),
            np.array([answer.forces for answer in answers]),
        )

    @cached_property
    def profile(self) -> ForceFit:
        """The cubic spline through the energies, less the first, with the forces as its slopes."""
        return fit_raw(self.energies, self.forces, self.positions)

    @property
    def has_barrier(self) -> bool:
        """Whether the spline rises above both ends."""
        return bool(
            self.profile.fit_energies.max() > self.profile.energies[[0, -1]].max() + LEAST_HUMP
        )

    @cached_property
    def climbers(self) -> tuple[int, ...]:
        """The images that climb: each that is higher than its neighbours.

        If none is, but the spline has a top beside an end, the image next to that end climbs.
        """
        rises = np.diff(self.energies) > 0
        tops = np.flatnonzero(rises[:-1] & ~rises[1:]) + 1
        if len(tops) or not self.has_barrier:
            return tuple(tops.tolist())
        top = self.profile.fit_path[self.profile.fit_energies.argmax()]
        return (1 + int(np.abs(np.subtract(self.profile.path[1:-1], top)).argmin()),)

    def slope_at(self, image: int, freedom: ImageFreedom) -> float:
        """The size of the force along the path, which may be spread over many atoms."""
        chord = self.positions[image + 1] - self.positions[image - 1]
        forces = freedom.free_part(self.positions[image], self.forces[image])
        return float(abs(np.vdot(forces, chord)) / np.linalg.norm(chord))

    def nudged_forces(self, freedom: ImageFreedom, climbers: tuple[int, ...]) -> Array:
        """The forces that move the images between the ends."""
        images = []
        for positions, energy, forces in zip(
            self.positions, self.energies, self.forces, strict=True
        ):
            images.append(atoms := Atoms(positions=positions))
            free = freedom.free_part(positions, forces)
            atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=free)
        nudged = []
        for index in range(1, len(images) - 1):  # In a longer band, ASE lets only one image climb.
            trio = images[index - 1 : index + 2]
            neb = NEB(trio, _SPRING, climb=index in climbers, method="improvedtangent")
            nudged.append(freedom.free_part(self.positions[index], neb.get_forces()))
        return np.array(nudged)


class BandState(NamedTuple):
    """A band on its way down, and the largest nudged force on any of its atoms."""

    band: Band
    max_force: float


def descend(
    positions: Array, evaluate: Callable[[Array], Band], freedom: ImageFreedom, *, climbs: bool
) -> Iterator[BandState]:
    """Yield the band after each round, without end. One limited-memory BFGS moves all images.

    That is the fastest of the optimisers in Sheppard et al., J. Chem. Phys. 128, 134106 (2008).
    """
    bands: list[Band] = []
    pulls: list[Array] = []
    climbers: tuple[int, ...] = ()
    while True:
        band = evaluate(positions)
        if climbs and band.climbers != climbers:  # BFGS must remember forces of the same kind.
            climbers = band.climbers
            pulls = [earlier.nudged_forces(freedom, climbers) for earlier in bands]
        bands = [*bands, band][-_MEMORY:]
        pulls = [*pulls, band.nudged_forces(freedom, climbers)][-_MEMORY:]
        yield BandState(band, longest_row(pulls[-1]))
        places = np.array([earlier.positions[1:-1].ravel() for earlier in bands]) * Bohr
        slopes = -np.reshape(pulls, places.shape) * (Hartree / Bohr)
        move = bfgs_move(slopes[-1], np.diff(places, axis=0), np.diff(slopes, axis=0))
        move *= LONGEST_MOVE / max(LONGEST_MOVE, longest_row(move)) / Bohr
        positions = with_moves(positions, move.reshape(pulls[-1].shape), freedom)


def with_moves(positions: Array, moves: Array, freedom: ImageFreedom) -> Array:
    """All images, after those between the ends have made the free part of these moves."""
    inner = [
        freedom.moved(image, freedom.free_part(image, move))
        for image, move in zip(positions[1:-1], moves, strict=True)
    ]
    return np.array([positions[0], *inner, positions[-1]])
