"""How many bands the particles need, and the chemical potentials that fill them."""

import math
from collections.abc import Sequence

import numpy as np

from stdask.arrays import Array
from stdask.orbitals.occupations import ROUNDING, Smearing
from stdask.solvers.interface import Fermions
from stdask.system.balls import gas_density
from stdask.system.filling import Filling, GivenMu, GivenParticles

SPIN_EXCESS = 1.2
"""The first guess at the majority's share of the electrons, over one half."""
_SPARE_SHARE, _SPARE_BANDS = 0.12, 4
# Over the Fermi wave number²: the least smearing, which shares a degenerate level out evenly.
_LEAST_SMEARING = 1e-4
# The preconditioner sees a Fermi edge at least this wide, over the Fermi wave number².
_LDOS_WIDTH = 0.03


def band_count(electrons: float) -> int:
    """The filled bands, and enough more for their smearing and for the eigensolver's sake."""
    return math.ceil((1 + _SPARE_SHARE) * electrons / 2) + _SPARE_BANDS


def particle_count(fermions: Fermions) -> float:
    """At a given μ, an upper estimate."""
    if isinstance(fermions.filling, GivenParticles):
        return fermions.filling.particles
    grid = fermions.grid
    return (
        gas_density(grid.dimension, fermions.wave_number)
        * grid.volume
        / (1 if all(grid.pbc) else 10)
    )


def least_smearing(fermions: Fermions) -> float:
    return _LEAST_SMEARING * fermions.wave_number**2


def wide_edge(smearing: Smearing, fermions: Fermions) -> Smearing:
    """That of the local density of states."""
    return Smearing(max(smearing.width, _LDOS_WIDTH * fermions.wave_number**2))


def chemical_potentials(
    filling: Filling,
    smearing: Smearing,
    channels: Sequence[tuple[int, Array, Array]],
    slack: float = ROUNDING,
) -> list[float]:
    """For both spins, the μ of N = Σ w f(ε − μ). A channel has its spin, its ε and their w."""

    def mu(spins: tuple[int, ...], particles: float) -> float:
        chosen = [levels for spin, *levels in channels if spin in spins]
        energies, weights = map(np.concatenate, zip(*chosen, strict=True))
        return smearing.chemical_potential(energies, weights, particles, slack)

    if isinstance(filling, GivenMu):
        return [filling.mu] * 2
    if (moment := filling.magnetization) is None:
        return [mu((0, 1), filling.particles)] * 2
    return [mu((0,), (filling.particles + moment) / 2), mu((1,), (filling.particles - moment) / 2)]


def spin_counts(filling: Filling, found: Array) -> Array:
    """By spin, the particles that there should be, from the nearly as many that were found."""
    assert isinstance(filling, GivenParticles)
    if (moment := filling.magnetization) is None:
        return found * (filling.particles / found.sum())
    return np.array([filling.particles + moment, filling.particles - moment]) / 2


def mean_mu(mus: Array, counts: Array) -> float:
    """Over the spins that have particles."""
    return float(np.average(mus, weights=(counts > 1e-6 * counts.sum()) + 1e-300))
