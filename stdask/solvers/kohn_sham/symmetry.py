"""The space group of a whole cell, with which fewer k-points serve."""

import warnings
from dataclasses import dataclass

import ducc0
import numpy as np

from stdask.arrays import Array, Shape

# In bohr: well above the rounding of a file, and far below any displacement that is meant.
_TOLERANCE = 5e-5


@dataclass(frozen=True, eq=False)
class Symmetry:
    """The operations x → W x + w on fractional coordinates, one for each rotation W."""

    cell: Array
    rotations: Array
    translations: Array
    images: Array
    """For each operation, the atom onto which it takes each atom."""

    @classmethod
    def of(cls, cell: Array, fractions: Array, labels: Array, mesh: Shape) -> "Symmetry | None":
        """None if there is only the identity. Atoms of different labels are never alike.

        A rotation counts only if it keeps the supercell that the `mesh` of k-points stands for.
        """
        import spglib
        from scipy.spatial import KDTree

        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            found = spglib.get_symmetry((cell, fractions, labels), _TOLERANCE)  # type: ignore[arg-type]
        if not found:
            return None
        rotations, firsts = np.unique(found["rotations"], axis=0, return_index=True)
        kept = ~(rotations * mesh % np.array(mesh)[:, None]).any(axis=(1, 2))
        if kept.sum() == 1:
            return None
        rotations, translations = rotations[kept], found["translations"][firsts[kept]]
        # The second remainder takes care of a −1e-17, which the first makes 1.
        moved = (fractions @ rotations.mT + translations[:, None]) % 1 % 1
        return cls(
            cell, rotations, translations, KDTree(fractions % 1 % 1, boxsize=1).query(moved)[1]
        )

    def density(self, values: Array) -> Array:
        """The mean of n(W x + w), on the largest sphere of waves that the grid holds."""
        shape = np.array(values.shape)
        spectrum = ducc0.fft.c2c(values.astype(complex))
        axes = [np.fft.fftfreq(n, 1 / n).round().astype(int) for n in values.shape]
        millers = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        limit = ((shape + 1) // 2 / np.linalg.norm(self.cell, axis=1)).min() * (1 - 1e-6)
        millers = millers[np.linalg.norm(millers @ np.linalg.inv(self.cell).T, axis=1) < limit]
        components, mean = spectrum[*millers.T], np.zeros_like(spectrum)
        for rotation, translation in zip(self.rotations, self.translations, strict=True):
            phases = np.exp(2j * np.pi * (millers @ translation)) if translation.any() else 1
            mean[*(millers @ rotation).T] += components * phases
        return ducc0.fft.c2c(mean, forward=False, inorm=2).real / len(self.rotations)

    def forces(self, forces: Array) -> Array:
        return np.mean(forces[self.images] @ self._cartesian, axis=0)

    def stress(self, stress: Array) -> Array:
        return np.mean(self._cartesian @ stress @ self._cartesian.mT, axis=0)

    @property
    def _cartesian(self) -> Array:
        return self.cell.T @ self.rotations @ np.linalg.inv(self.cell.T)
