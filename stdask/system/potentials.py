"""External potentials in closed form. Each takes the Cartesian components of positions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stdask.arrays import Array

Vector = tuple[float, ...]


class ModelPotential(Protocol):
    """An external potential V(r), in hartree."""

    def __call__(self, positions: Sequence[Array]) -> Array: ...

    @property
    def wave_number(self) -> float:
        """The wave number of the potential's lowest states, which a grid must always resolve."""


@dataclass(frozen=True)
class Harmonic:
    """The harmonic trap V = Σ ω² (x − center)²/2, with a frequency ω for each axis."""

    frequency: Vector
    center: Vector

    def __call__(self, positions: Sequence[Array]) -> Array:
        axes = zip(self.frequency, positions, self.center, strict=True)
        return np.asarray(sum((omega * (x - center)) ** 2 / 2 for omega, x, center in axes))

    @property
    def wave_number(self) -> float:
        return math.sqrt(3 * max(self.frequency))

    def __str__(self) -> str:
        return f"harmonic trap of frequency {numbers(self.frequency)}{around(self.center)}"


@dataclass(frozen=True)
class StandingWave:
    """An optical lattice, V = depth · sin²(πs/period), with s along the unit vector `direction`."""

    depth: float
    period: float
    direction: Vector
    center: Vector

    def __call__(self, positions: Sequence[Array]) -> Array:
        along = _projection(self.direction, positions, self.center)
        return self.depth * np.sin(np.pi / self.period * along) ** 2

    @property
    def wave_number(self) -> float:
        recoil = math.pi / self.period
        well_frequency = recoil * math.sqrt(2 * abs(self.depth))
        return max(2 * recoil, math.sqrt(3 * well_frequency))

    def __str__(self) -> str:
        return (
            f"lattice of depth {self.depth:.10g} and period {self.period:.10g} "
            f"along {numbers(self.direction)}{around(self.center)}"
        )


@dataclass(frozen=True)
class ConstantForce:
    """V = −F·r."""

    force: Vector

    def __call__(self, positions: Sequence[Array]) -> Array:
        return -_projection(self.force, positions, (0.0,) * len(self.force))

    @property
    def wave_number(self) -> float:
        return (2 * math.hypot(*self.force)) ** (1 / 3)

    def __str__(self) -> str:
        return f"constant force {numbers(self.force)}"


def numbers(vector: Vector | Array) -> str:
    """A vector as text. Stored runs are compared by it, so its digits must stay."""
    return f"[{', '.join(f'{component:.10g}' for component in vector)}]"


def around(center: Vector) -> str:
    return f" at {numbers(center)}" if any(center) else ""


def _projection(vector: Vector, positions: Sequence[Array], center: Vector) -> Array:
    axes = zip(vector, positions, center, strict=True)
    return np.asarray(sum(component * (x - start) for component, x, start in axes if component))
