"""A basis of atomic orbitals: functions f(r) Y_lm that end at a radius, for one pseudopotential."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import spherical_jn

from stdask.arrays import Array
from stdask.orbitals.harmonics import bessel_zeros
from stdask.pseudopotentials.species import Species

LETTERS = "spdf"
# The power of r/R in the factor that takes a primitive smoothly to zero at its radius R.
_EDGE_POWER = 12
# A shell is weak if each of its functions held fewer electrons than this in the fit.
_WEAK_OCCUPATION = 0.2


@dataclass(frozen=True, eq=False)
class Shell:
    """One radial function, as a sum of `primitives`, times each of its 2l + 1 harmonics."""

    degree: int
    radius: float
    coefficients: Array
    occupation: float = 0.0
    """The mean number of electrons in each function, in the systems that it was fitted to."""

    @property
    def is_weak(self) -> bool:
        """Whether this shell only refines the shells of a minimal basis."""
        return self.occupation < _WEAK_OCCUPATION

    def __call__(self, radii: Array) -> Array:
        """The radial function f(r)."""
        count = len(self.coefficients)
        return self.coefficients @ primitives(self.degree, self.radius, count, radii)


@dataclass(frozen=True, eq=False)
class Basis:
    """An element's orthonormal shells, ordered by l and then by falling occupation."""

    symbol: str
    name: str
    pseudopotential: str
    """The `fingerprint` of the pseudopotential that the basis was fitted to."""
    shells: tuple[Shell, ...]
    errors: Mapping[str, float] = field(default_factory=dict)
    """The error against plane waves in each test system, in hartree per atom."""
    without_tail: "Basis | None" = None
    """The same basis without the wide shells of an atom at a surface, if it has such shells."""

    def __len__(self) -> int:
        return sum(2 * shell.degree + 1 for shell in self.shells)

    @property
    def is_fitted(self) -> bool:
        """Whether the shells have coefficients. An outline has none, but is enough for a plan."""
        return all(shell.coefficients.any() for shell in self.shells)

    @property
    def radius(self) -> float:
        return max(shell.radius for shell in self.shells)

    @property
    def degrees(self) -> list[int]:
        return [shell.degree for shell in self.shells]

    @property
    def formula(self) -> str:
        """The number of shells of each l, such as 2s2p1d."""
        return "".join(f"{self.degrees.count(n)}{LETTERS[n]}" for n in sorted(set(self.degrees)))

    def by_function(self, values: list[float]) -> Array:
        """A value for each shell, repeated for each m."""
        return np.repeat(values, 2 * np.array(self.degrees) + 1)


def function_count(bases: Sequence[Basis], kinds: Array) -> int:
    """The number of basis functions on all atoms, where atom i has `bases[kinds[i]]`."""
    return int(np.take([len(basis) for basis in bases], kinds).sum())


def primitives(degree: int, radius: float, count: int, radii: Array) -> Array:
    """q √(2/R) j_l(q r) (1 − (r/R)¹²), in a row for each of the first q with j_l(q R) = 0.

    Value and slope vanish at R, so that the energy is smooth as two atoms come into reach.
    """
    q = bessel_zeros(degree, count)[:, None] / radius
    edge = np.maximum(1 - (radii / radius) ** _EDGE_POWER, 0)
    return q * math.sqrt(2 / radius) * spherical_jn(degree, q * radii) * edge


def fingerprint(species: Species) -> str:
    """The checksum of a pseudopotential's file, or of its potential if it has no file."""
    if species.checksum and species.checksum.startswith("sha256:"):
        return species.checksum
    values = np.array([species.valence, species.radii[1], *species.potential], np.float16)
    return "sha256:" + hashlib.sha256(values.tobytes()).hexdigest()
