"""How far the states are filled: up to a chemical potential, or to a particle number."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GivenMu:
    """Filling up to a given chemical potential: the grand-canonical ensemble."""

    mu: float


@dataclass(frozen=True)
class GivenParticles:
    """Filling with a given number of particles: the canonical ensemble."""

    particles: float
    magnetization: float | None = None
    """N↑ − N↓. None leaves it free, with one chemical potential for both spins."""


Filling = GivenMu | GivenParticles
