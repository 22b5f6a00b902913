"""The images that a band starts from. Lengths are in bohr.

On a straight line atoms come too close. So the images are bent until their distances between
neighbours change evenly: the pair potential of Smidstrup et al., J. Chem. Phys. 140, 214106 (2014).
ASE's version takes all pairs and only their nearest images, which is slow in a large cell and
wrong in a small one.
"""

from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np
from ase.data import covalent_radii
from ase.neighborlist import primitive_neighbor_list
from ase.units import Bohr, Hartree
from scipy.interpolate import make_interp_spline

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.job.studies.neb.band import Band, descend
from stdask.job.studies.neb.freedom import ImageFreedom
from stdask.structures.checks import atom_name
from stdask.system.structure import Structure

# As multiples of the sum of two covalent radii: the reach of a neighbour, and an overlap.
_REACH, _OVERLAP = 1.8, 0.5
# On the straight path, an overlap to this multiple leaves open on which side the atoms pass.
_HEAD_ON = 0.2
# The pair potential's stiffness at the length of a bond, 5 eV/Å², is that of a soft bond.
_STIFFNESS = 5 * Bohr**2 / Hartree
# The images are bent until their forces are below 0.1 eV/Å, or for so many rounds.
_ROUGH_FORCE, _MOST_ROUNDS = 0.1 * Bohr / Hartree, 100
# In bohr: a distance that keeps the pair potential finite where two atoms coincide.
_TOUCHING = 1e-3


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The pairs of atoms that are near each other in any of some images, each in both orders."""

    first: Array
    second: Array
    shifts: Array
    """The lattice vector that brings the second atom near the first."""
    bonds: Array
    """The sum of the two covalent radii."""

    @classmethod
    def of(cls, structure: Structure, images: Array, reach: float = _REACH) -> "Neighbours":
        radii, cell, rows = covalent_radii[structure.numbers] / Bohr, structure.cell, []
        for positions in images - structure.origin:
            pairs = primitive_neighbor_list("ijS", structure.pbc, cell, positions, reach * radii)
            rows.append(np.column_stack(pairs))
        table = np.unique(np.concatenate(rows), axis=0)
        first, second = table[:, 0], table[:, 1]
        return cls(first, second, table[:, 2:] @ cell, radii[first] + radii[second])

    def vectors(self, images: Array) -> Array:
        """The vector from the first atom to the second, as images × pairs × 3."""
        return images[:, self.second] - images[:, self.first] + self.shifts


def first_path(frames: Array, count: int, freedom: ImageFreedom) -> Array:
    """The ends and `count` images between them. Frames that are just so many are kept."""
    if len(frames) == count + 2:
        return frames
    lengths = np.cumsum([0, *np.linalg.norm(np.diff(frames, axis=0), axis=(1, 2))])
    places = np.linspace(0, lengths[-1], count + 2)
    images = make_interp_spline(lengths, frames, k=1)(places)
    for before, image in pairwise(images[:-1]):
        image[:] = freedom.moved(before, image - before)
    pairs = Neighbours.of(structure := freedom.constraints.start, images)
    check_clearance(structure, images, _HEAD_ON)
    given = np.linalg.norm(pairs.vectors(frames), axis=2)
    wanted = make_interp_spline(lengths, given, k=1)(places)

    def evaluate(images: Array) -> Band:
        """E = ½ k Σ (bond / d)⁴ (d − wanted)², over all pairs at their distances d."""
        vectors = pairs.vectors(images)
        distances = np.maximum(np.linalg.norm(vectors, axis=2), _TOUCHING)
        weights, excess = _STIFFNESS * (pairs.bonds / distances) ** 4, distances - wanted
        tensions = weights * excess * (1 - 2 * excess / distances) / distances
        forces = np.zeros_like(images)
        for total, pulls in zip(forces, tensions[..., None] * vectors, strict=True):
            np.add.at(total, pairs.first, pulls)
        return Band(images, np.sum(weights * excess**2, axis=1) / 4, forces)

    for band, max_force in islice(descend(images, evaluate, freedom, climbs=False), _MOST_ROUNDS):
        if max_force < _ROUGH_FORCE:
            return band.positions
    return images


def check_clearance(structure: Structure, images: Array, overlap: float = _OVERLAP) -> None:
    """Refuse a path on which two atoms overlap, in an image or on their way to the next."""
    pairs = Neighbours.of(structure, np.concatenate([images, (images[1:] + images[:-1]) / 2]))
    vectors = pairs.vectors(images)
    starts, steps = vectors[:-1], np.diff(vectors, axis=0)
    shares = np.clip(-np.vecdot(starts, steps) / (np.vecdot(steps, steps) + _TOUCHING**2), 0, 1)
    closest = np.linalg.norm(starts + shares[..., None] * steps, axis=2)
    if not (closest < overlap * pairs.bonds).any():
        return
    image, pair = np.unravel_index(np.argmin(closest / pairs.bonds), closest.shape)
    names = [atom_name(structure.numbers, atoms[pair]) for atoms in (pairs.first, pairs.second)]
    raise InputError(
        f"{' and '.join(names)} overlap on the path: near image "
        f"{image + round(shares[image, pair])} they are {closest[image, pair] * Bohr:.2f} Å apart. "
        "Check that the ends list their atoms in the same order, or give neb.path with a frame "
        "that leads one atom around the other"
    )
