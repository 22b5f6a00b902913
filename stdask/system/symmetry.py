"""The space group of a crystal, and the mean of a field, of forces or of a stress over it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import ducc0
import numpy as np

from stdask.arrays import Array
from stdask.system.boundary import PERIODIC, Pbc

# How far an atom may lie off its symmetric place, in bohr: well above the rounding of a file, and
# far below a displacement that a force can show.
_TOLERANCE = 5e-5


@dataclass(frozen=True, eq=False)
class AtomMaps:
    """Maps x → W x + w on fractional coordinates, each of which takes atoms onto atoms."""

    rotations: Array
    translations: Array
    images: Array
    """The index of the atom onto which each operation takes each atom, as operations × atoms."""

    @classmethod
    def fitted(
        cls, rotations: Array, translations: Array, fractions: Array
    ) -> tuple["AtomMaps", Array]:
        """The operations with their best translations, and the nearest positions that obey them."""
        from scipy.spatial import KDTree

        moved = fractions @ rotations.mT + translations[:, None]
        # The first remainder rounds −1e-17 up to 1, which the second makes 0.
        images = KDTree(fractions % 1 % 1, boxsize=1).query(moved % 1 % 1)[1]
        misses = (fractions[images] - moved + 0.5) % 1 - 0.5
        common = misses.mean(axis=1)
        shifts = np.mean((misses - common[:, None]) @ np.linalg.inv(rotations).mT, axis=0)
        return cls(rotations, translations + common, images), fractions + shifts


@dataclass(frozen=True, eq=False)
class Symmetry:
    """A space group, with the nearest crystal that has it exactly.

    Symmetry is found within a tolerance. With fewer k-points, the given crystal's energy would err
    to first order in its asymmetry. The exact crystal's energy differs only to second order.
    """

    cell: Array
    fractions: Array
    point_group: AtomMaps
    """One operation for each rotation."""
    centring: AtomMaps
    """The pure translations within the cell."""

    @classmethod
    def of(
        cls,
        cell: Array,
        fractions: Array,
        labels: Array,
        allows: Callable[[Array], Array],
        pbc: Pbc = PERIODIC,
    ) -> "Symmetry | None":
        """Find a crystal's group, with only the rotations that `allows` picks; None if trivial.

        No operation maps atoms of different `labels` onto each other.
        """
        import spglib

        # Open axes are tripled, so that no operation takes an atom to an image across the vacuum.
        stretch = np.where(pbc, 1, 3)
        supercell = (cell * stretch[:, None], fractions / stretch, labels)
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            group_data = spglib.get_symmetry(supercell, _TOLERANCE)  # type: ignore[arg-type]
        if not group_data:
            return None
        rotations, translations = group_data["rotations"], group_data["translations"] * stretch
        kept = ~(rotations * np.not_equal.outer(pbc, pbc)).any(axis=(1, 2))
        rotations, translations = rotations[kept], translations[kept]
        pure = (rotations == np.eye(3)).all(axis=(1, 2))
        firsts = np.unique(rotations, axis=0, return_index=True)[1]
        firsts = firsts[allows(rotations[firsts])]
        if len(firsts) == pure.sum() == 1:
            return None
        centring, fractions = AtomMaps.fitted(rotations[pure], translations[pure], fractions)
        group, fractions = AtomMaps.fitted(rotations[firsts], translations[firsts], fractions)
        return cls(_exact_cell(cell, group.rotations), fractions, group, centring)

    @property
    def rotations(self) -> Array:
        return self.point_group.rotations

    def field(self, values: Array) -> Array:
        """A field averaged over the point group, keeping the waves in the grid's largest sphere."""
        shape = np.array(values.shape)
        spectrum = ducc0.fft.c2c(values.astype(complex))
        axes = [np.fft.fftfreq(n, 1 / n).round().astype(int) for n in values.shape]
        millers = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        limit = ((shape + 1) // 2 / np.linalg.norm(self.cell, axis=1)).min() * (1 - 1e-6)
        millers = millers[np.linalg.norm(millers @ np.linalg.inv(self.cell).T, axis=1) < limit]
        components, mean = spectrum[*millers.T], np.zeros_like(spectrum)
        for rotation, shift in zip(self.rotations, self.point_group.translations, strict=True):
            phases = np.exp(2j * np.pi * (millers @ shift)) if np.abs(shift).max() > 1e-12 else 1
            mean[*(millers @ rotation).T] += components * phases
        return ducc0.fft.c2c(mean, forward=False, inorm=2).real / len(self.rotations)

    def scalars(self, values: Array) -> Array:
        """The mean over the group of values that have one number for each atom."""
        return values[self.centring.images].mean(axis=0)[self.point_group.images].mean(axis=0)

    def forces(self, forces: Array) -> Array:
        forces = forces[self.centring.images].mean(axis=0)
        return np.mean(forces[self.point_group.images] @ self.cartesian, axis=0)

    def stress(self, stress: Array) -> Array:
        return np.mean(self.cartesian @ stress @ self.cartesian.mT, axis=0)

    @property
    def cartesian(self) -> Array:
        """The rotations, as they act on a Cartesian column vector."""
        return self.cell.T @ self.rotations @ np.linalg.inv(self.cell.T)


def denoised(values: Array, mean: Callable[[Array], Array], noise: float) -> Array:
    """The group average `mean(values)`, or the values if they differ from it by `noise` or more.

    The grid causes no larger difference, but electrons may break a symmetry that the atoms have.
    """
    symmetric = mean(values)
    return symmetric if np.abs(symmetric - values).max() < noise else values


def _exact_cell(cell: Array, rotations: Array) -> Array:
    """The cell, under the pure strain that makes the rotations keep its lengths and angles."""
    metric, inverse = np.mean(rotations.mT @ cell @ cell.T @ rotations, axis=0), np.linalg.inv(cell)
    squares, axes = np.linalg.eigh(inverse @ metric @ inverse.T)
    if np.abs(squares - 1).max() < 1e-13:
        return cell
    return cell @ (axes * np.sqrt(squares)) @ axes.T
