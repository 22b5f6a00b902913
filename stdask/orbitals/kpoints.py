"""Monkhorst–Pack meshes, Phys. Rev. B 13, 5188 (1976), along the axes that stay whole.

An even count puts the points half a step off Γ. A hexagonal or face-centred lattice turns such a
mesh into others, with other offsets. As in pw.x, all of them are sampled, wherever the atoms are:
else the energy would jump as an atom leaves its site.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from stdask.arrays import Array, Shape
from stdask.system.lattice import lattice_rotations

KPoint = tuple[float, ...]
"""A k-point's coordinates, in units of the box's reciprocal vectors."""
Offsets = tuple[Shape, ...]
"""The offsets of further copies of a mesh, in half steps from Γ: 0 or 1 along each axis."""

TWIST = 0.25
"""The k-point of a cut axis. It cancels the nearest periodic images of the box."""
SLIGHT_STRAIN = 0.025
"""A lattice within this strain of a symmetry is sampled as if it had it, for elastic constants."""
# Steps whose multiples fill a line or a square evenly, from the golden ratio and plastic number.
_STRIDES = ((), (0.6180339887,), (0.7548776662, 0.5698402910))


class Twists(NamedTuple):
    """A different k-point, or twist, for each periodic fragment, to sample the zone evenly.

    At a single twist, a box's levels bunch into shells, which spoils only the density of states.
    """

    first: int
    """The index of the first box's twist among all `total` twists."""
    total: int

    def applied(
        self, weights: Mapping[KPoint, float], cut: Sequence[bool], box: int
    ) -> dict[KPoint, float]:
        """The weighted k-points, with this box's twist along the cut axes."""
        number = self.first + box + 0.5
        others = [(number * stride) % 1 - 0.5 for stride in _STRIDES[sum(cut) - 1]]
        kpoints = np.array([*weights])
        # The first cut axis spans half of the zone, since time reversal gives the other half.
        kpoints[:, cut] = [number / self.total / 2, *others]
        return dict(zip(map(tuple, kpoints.tolist()), weights.values(), strict=True))


class FilledBands(NamedTuple):
    """The bands that hold particles at one k-point."""

    kpoint: KPoint
    energies: Array
    vectors: Array
    """Functions × bands, each band times the root of its weight."""


def is_real(kpoint: KPoint) -> bool:
    """Whether k and −k are the same point, so that orbitals can be real."""
    return all(2 * k == round(2 * k) for k in kpoint)


def lattice_offsets(cell: Array, mesh: Shape, cut: Sequence[bool]) -> Offsets:
    """The further offsets that a mesh needs to have the symmetry of its lattice."""
    if all(count % 2 for count in mesh):
        return ()
    rotations = lattice_rotations(cell, SLIGHT_STRAIN)
    touches_cut = (rotations != np.eye(3)) & np.logical_or.outer(cut, cut)
    return rotated_offsets(mesh, rotations[~touches_cut.any(axis=(1, 2))])


def rotated_offsets(mesh: Shape, rotations: Array) -> Offsets:
    """The offsets, other than its own, into which the rotations turn the mesh."""
    maps = _in_steps(mesh, rotations[keeps_supercell(mesh, rotations)])
    orbit = {_own_offset(mesh)}
    while more := {tuple(row) for offset in orbit for row in (offset @ maps % 2).tolist()} - orbit:
        orbit |= more
    return tuple(sorted(orbit - {_own_offset(mesh)}))


def keeps_supercell(mesh: Shape, rotations: Array) -> Array:
    """For each rotation, whether it keeps the supercell that the mesh stands for."""
    return ~(rotations * mesh % np.array(mesh)[:, None]).any(axis=(1, 2))


def keeps_points(mesh: Shape, offsets: Offsets, rotations: Array) -> Array:
    """For each rotation, whether it takes every k-point onto another."""
    present = np.array([_own_offset(mesh), *offsets])
    turned = present @ _in_steps(mesh, rotations) % 2
    is_present = (turned[:, :, None] == present).all(axis=3).any(axis=2)
    return keeps_supercell(mesh, rotations) & is_present.all(axis=1)


def weighted_points(
    mesh: Shape, cut: Sequence[bool], offsets: Offsets = (), rotations: Array | None = None
) -> dict[KPoint, float]:
    """The irreducible k-points under time reversal and the rotations, with weights of sum one.

    If an axis is cut, time reversal is not used, because it would reverse that axis's twist.
    """
    points, leaders = equivalent_points(mesh, cut, offsets, rotations)
    chosen, sizes = np.unique(leaders, return_counts=True)
    kpoints, weights = points[chosen].tolist(), (sizes / len(points)).tolist()
    return dict(zip(map(tuple, kpoints), weights, strict=True))


def equivalent_points(
    mesh: Shape, cut: Sequence[bool], offsets: Offsets, rotations: Array | None
) -> tuple[Array, Array]:
    """All k-points, the plain mesh's first; and for each, the index of its first equivalent."""
    counts = np.where(cut, 1, mesh)
    # In units of half a step, where every point is a whole number.
    plain = np.array(list(product(*(range(1 - count, count, 2) for count in counts))))
    points = np.concatenate([plain, *(plain + (plain - offset) % 2 for offset in offsets)])
    numbers = np.empty(2 * counts, int)
    numbers[*(points % (2 * counts)).T] = leaders = np.arange(len(points))
    maps = np.eye(len(mesh), dtype=int)[None] if rotations is None else _in_steps(mesh, rotations)
    for rotation, sign in product(maps, (1,) if any(cut) else (1, -1)):
        leaders = np.minimum(leaders, numbers[*(sign * points @ rotation % (2 * counts)).T])
    return np.where(cut, TWIST, points / (2 * counts)), leaders


def _own_offset(mesh: Shape) -> Shape:
    return tuple(1 - count % 2 for count in mesh)


def _in_steps(mesh: Shape, rotations: Array) -> Array:
    """The maps k → k W, for k in steps of the mesh. Exact for those that keep its supercell."""
    return rotations * mesh // np.array(mesh)[:, None]
