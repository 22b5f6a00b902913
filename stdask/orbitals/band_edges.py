"""The search for the edges of a gap between the points of a mesh.

The highest filled and the lowest empty band are interpolated by the smoothest periodic function
through the known points, as in Pickett, Krakauer and Allen, Phys. Rev. B 38, 2721 (1988). Levels
are then computed where it promises a narrower gap, and join the known points. So the gap is always
one between computed levels.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import ducc0
import numpy as np

from stdask.arrays import Array, Shape
from stdask.orbitals.kpoints import SLIGHT_STRAIN, keeps_supercell
from stdask.orbitals.mesh_levels import MeshLevels
from stdask.system.lattice import lattice_rotations

# A k-point is computed if the interpolation says that it moves an edge by this many hartree.
_WORTHWHILE = 1e-4
# Bands cross at special points, where the interpolation may err by this share of a band's width,
# and by more if it rests on few points.
_DOUBT_AT_SPECIAL_POINTS = 0.15
# The search computes at most the first number of points plus half the mesh's, up to the second.
_LEAST_BUDGET, _MOST_BUDGET = 4, 16
_FINE_POINTS = 150_000  # about so many k-points make up the grid of the interpolation
# Only so many known points, those nearest to an edge in energy, enter its interpolation.
_MOST_KNOWN = 150
# A lattice vector R has the weight (1 + R²/R₀²)^(−_SMOOTHNESS), where R₀ is the shortest one.
_SMOOTHNESS = 3.5


def levels_near_edges(
    mesh: MeshLevels, zone: "Zone", solve: Callable[[Array], Array], scale: float
) -> Array:
    """Eigenvalues at further k-points near the gap's edges: spins × k-points × bands.

    `solve` gives the eigenvalues at k-points. `scale` is the system's typical energy, 1 for atoms.
    The mesh must have a gap.
    """
    points = zone.on_fine_grid(mesh.kpoints)
    further = mesh.eigenvalues[:, :0, : mesh.filled_bands.max() + 1]
    valence, conduction = mesh.edges(mesh.eigenvalues)
    budget = min(_LEAST_BUDGET + len(points) // 2, _MOST_BUDGET)
    wanted = [] if (points == 0).all(axis=1).any() else [0 * points[0]]
    while further.shape[1] < budget and (gap := mesh.gap(further)) and gap.size:
        if not wanted:
            both = (zone.promising(points, band, scale) for band in (valence, -conduction))
            wanted = zone.distinct([point for point in both if point is not None])
        if not wanted:
            break
        levels = solve((np.array(wanted) / zone.fine + 0.5) % 1 - 0.5)
        further = np.concatenate([further, levels[..., : further.shape[2]]], axis=1)
        valence, conduction = np.hstack([(valence, conduction), mesh.edges(levels)])
        points, wanted = np.vstack([points, wanted]), []
    return further


@dataclass(frozen=True, eq=False)
class Zone:
    """The Brillouin zone on a fine grid, which holds the mesh and the special points."""

    cell: Array
    mesh: Shape
    rotations: Array | None
    """The crystal's rotations, or None if it has no symmetry."""

    @cached_property
    def fine(self) -> Array:
        """The fine grid's shape. An axis with one k-point has flat bands, and is not refined."""
        is_sampled = np.array(self.mesh) > 1
        least = np.where(is_sampled, 6 * np.array(self.mesh), 1)
        factor = max(1, int((_FINE_POINTS / least.prod()) ** (1 / is_sampled.sum())))
        return np.where(is_sampled, factor * least, 1)

    def on_fine_grid(self, kpoints: Array) -> Array:
        return np.rint(kpoints * self.fine).astype(int) % self.fine

    def promising(self, points: Array, band: Array, scale: float) -> Array | None:
        """A fine point at which the band may exceed all its values at `points`; None if none."""
        guess, least = self._interpolated(points, band), band.max() + _WORTHWHILE * scale
        guess[*self._images(points).reshape(-1, len(self.fine)).T] = -math.inf
        at_special = guess[*self._special_points.T]
        doubt = (_DOUBT_AT_SPECIAL_POINTS + 1 / len(band)) * np.ptp(band)
        if at_special.max() + doubt > least:
            return self._special_points[at_special.argmax()]
        if guess.max() > least:
            return np.array(np.unravel_index(guess.argmax(), guess.shape))
        return None

    def distinct(self, points: list[Array]) -> list[Array]:
        """The points, with only one of each set that symmetry relates."""
        stars = (frozenset(map(tuple, self._images(point).tolist())) for point in points)
        return list(dict(zip(stars, points, strict=True)).values())

    def _interpolated(self, points: Array, band: Array) -> Array:
        highest = np.argsort(-band)[:_MOST_KNOWN]
        points, band, base = points[highest], band[highest], band[highest].mean()
        images = self._images(points)
        terms = (self._kernel[*((points[:, None] - image) % self.fine).T] for image in images)
        matrix = reduce(np.add, terms)
        weights = np.linalg.solve(matrix + 1e-10 * np.diag(matrix.diagonal()), band - base)
        sources = np.zeros(self.fine, complex)
        np.add.at(sources, tuple(images.T), weights[:, None])
        return base + ducc0.fft.c2c(self._weights * ducc0.fft.c2c(sources), forward=False).real

    def _images(self, points: Array) -> Array:
        """The points' images under the rotations and time reversal, on a new first axis."""
        return points @ self._maps % self.fine

    @cached_property
    def _maps(self) -> Array:
        identity = np.eye(len(self.fine), dtype=int)[None]
        return self._in_fine_steps(identity if self.rotations is None else self.rotations)

    def _in_fine_steps(self, rotations: Array) -> Array:
        kept = rotations[keeps_supercell(tuple(self.fine), rotations)]
        maps = kept * self.fine // self.fine[:, None]
        return np.unique(np.concatenate([maps, -maps]), axis=0)

    @cached_property
    def _weights(self) -> Array:
        """The weight of each lattice vector in the interpolation's kernel."""
        steps = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in self.fine), indexing="ij")
        squares = np.square(np.stack(steps, axis=-1) @ self.cell).sum(axis=-1)
        return (1 + squares / np.sort(squares, axis=None)[1]) ** -_SMOOTHNESS

    @cached_property
    def _kernel(self) -> Array:
        return ducc0.fft.c2c(self._weights.astype(complex), forward=False).real

    @cached_property
    def _special_points(self) -> Array:
        """The fine points that the lattice's symmetry pins in every direction, as Γ, X, L and K."""
        sixths = np.array([*product(*(range(0, n, max(1, n // 6)) for n in self.fine))])
        maps = self._maps
        if len(self.fine) == 3:
            maps = self._in_fine_steps(lattice_rotations(self.cell, SLIGHT_STRAIN))
        stays = (sixths @ maps % self.fine == sixths).all(axis=2)
        free = np.tensordot(stays.T, maps, 1)[:, self.fine > 1][..., self.fine > 1]
        return sixths[~free.any(axis=(1, 2))]
