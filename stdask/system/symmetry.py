"""The space group of a crystal, and the mean of a field, of forces or of a stress over it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import ducc0
import numpy as np

from stdask.arrays import Array
from stdask.system.boundary import PERIODIC, Pbc

# In bohr: well above the rounding of a file, and far below a displacement that a force can show.
_TOLERANCE = 5e-5


@dataclass(frozen=True, eq=False)
class Operations:
    """Maps x → W x + w on fractional coordinates, each of which takes atoms onto atoms."""

    rotations: Array
    translations: Array
    images: Array
    """Operations × atoms: the atom onto which each is taken."""

    @classmethod
    def fitted(
        cls, rotations: Array, translations: Array, fractions: Array
    ) -> tuple["Operations", Array]:
        """With the translations that fit best, and the nearest positions that they fit exactly."""
        from scipy.spatial import KDTree

        moved = fractions @ rotations.mT + translations[:, None]
        # The second remainder takes care of a −1e-17, which the first makes 1.
        images = KDTree(fractions % 1 % 1, boxsize=1).query(moved % 1 % 1)[1]
        misses = (fractions[images] - moved + 0.5) % 1 - 0.5
        common = misses.mean(axis=1)
        shifts = np.mean((misses - common[:, None]) @ np.linalg.inv(rotations).mT, axis=0)
        return cls(rotations, translations + common, images), fractions + shifts


@dataclass(frozen=True, eq=False)
class Symmetry:
    """A space group, with the nearest crystal that has it exactly.

    Symmetry is found within a tolerance, and fewer k-points would then err in the first order of
    what the crystal lacks of it. The energy of the exact crystal differs only in the second.
    """

    cell: Array
    fractions: Array
    point_group: Operations
    """One operation for each rotation."""
    centring: Operations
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
        """With only the rotations that `allows` picks, or None if the identity is all there is.

        Atoms of different labels are never alike.
        """
        import spglib

        # With so much more vacuum, no operation takes an atom to an image across it.
        stretch = np.where(pbc, 1, 3)
        supercell = (cell * stretch[:, None], fractions / stretch, labels)
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            found = spglib.get_symmetry(supercell, _TOLERANCE)  # type: ignore[arg-type]
        if not found:
            return None
        kept = ~(found["rotations"] * np.not_equal.outer(pbc, pbc)).any(axis=(1, 2))
        rotations, translations = found["rotations"][kept], found["translations"][kept] * stretch
        pure = (rotations == np.eye(3)).all(axis=(1, 2))
        firsts = np.unique(rotations, axis=0, return_index=True)[1]
        firsts = firsts[allows(rotations[firsts])]
        if len(firsts) == pure.sum() == 1:
            return None
        centring, fractions = Operations.fitted(rotations[pure], translations[pure], fractions)
        group, fractions = Operations.fitted(rotations[firsts], translations[firsts], fractions)
        return cls(_exact_cell(cell, group.rotations), fractions, group, centring)

    @property
    def rotations(self) -> Array:
        return self.point_group.rotations

    def field(self, values: Array) -> Array:
        """The mean of f(W x + w), on the largest sphere of waves that the grid holds."""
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
        """Of one number for each atom."""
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
    """Their mean over a group, unless they differ from it by more than the grid can explain.

    Electrons may break a symmetry that the atoms have.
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
