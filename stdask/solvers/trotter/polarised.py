"""Two spins in the potentials V ± B. Each holds half of a spinless density: n_σ = n[V ± B]/2."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stdask.arrays import Array
from stdask.parallel.field import Field
from stdask.solvers.trotter.density import Occupied
from stdask.system.histogram import PotentialHistogram
from stdask.terms.spin import sum_and_difference


@dataclass(frozen=True, eq=False)
class Polarised(Occupied):
    """Both spins together."""

    spin_density: Field
    spin_ldos: Field
    """∂m/∂μ."""

    @classmethod
    def of(cls, up: Occupied, down: Occupied) -> "Polarised":
        """From the spinless fillings of V + B and of V − B."""
        density, spin_density = sum_and_difference((up.density, down.density), 0.5)
        ldos, spin_ldos = sum_and_difference((up.ldos, down.ldos), 0.5)
        return cls(
            density,
            ldos,
            (up.mu + down.mu) / 2,
            (up.particles + down.particles) / 2,
            (up.slope + down.slope) / 2,
            (up.energy + down.energy) / 2,
            (up.deviation + down.deviation) / 2,
            up.halo_seconds + down.halo_seconds,
            spin_density,
            spin_ldos,
        )

    def shifted_to(self, particles: float) -> "Polarised":
        shifted = super().shifted_to(particles)
        assert isinstance(shifted, Polarised)
        spin_density = self.spin_density.map(_shifted, shifted.mu - self.mu, self.spin_ldos)
        return replace(shifted, spin_density=spin_density)


def emptied(occupied: Occupied) -> Occupied:
    """The other spin of a fully polarised gas."""
    zero = occupied.density.map(np.zeros_like)
    return Occupied(zero, zero, occupied.mu, 0.0, 0.0, 0.0, 0.0, 0.0)


def joint_histogram(spins: Sequence[PotentialHistogram]) -> PotentialHistogram:
    """That of a spinless gas which fills up as these do together, with one chemical potential."""
    return PotentialHistogram(
        np.concatenate([one.values for one in spins]),
        np.concatenate([one.volumes for one in spins]) / len(spins),
        min(one.lowest for one in spins),
        max(one.highest for one in spins),
        max(one.largest_airy_width for one in spins),
        max(one.highest_source_energy for one in spins),
    )


def _shifted(density: Array, shift: float, ldos: Array) -> Array:
    return density + np.multiply(ldos, shift, dtype=float)
