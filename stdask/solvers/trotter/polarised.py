"""Two spins in the potentials V ± B. Each holds half of a spinless density: n_σ = n[V ± B]/2."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stdask.parallel.field import Field
from stdask.solvers.trotter.density import Occupied, add_multiple
from stdask.system.histogram import PotentialHistogram
from stdask.terms.spin import sum_and_difference


@dataclass(frozen=True, eq=False)
class Polarised(Occupied):
    """The density and energy of both spins together, with their difference m = n↑ − n↓."""

    spin_density: Field
    spin_ldos: Field
    """∂m/∂μ."""

    @classmethod
    def of(cls, up: Occupied, down: Occupied) -> "Polarised":
        """Combine the spinless gases that fill V + B and V − B. Each counts half."""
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
        spin_density = self.spin_density.map(add_multiple, shifted.mu - self.mu, self.spin_ldos)
        return replace(shifted, spin_density=spin_density)


def emptied(occupied: Occupied) -> Occupied:
    """No particles, on the same grid and at the same μ: the empty spin of a polarised gas."""
    zero = occupied.density.map(np.zeros_like)
    return Occupied(zero, zero, occupied.mu, 0.0, 0.0, 0.0, 0.0, 0.0)


def joint_histogram(spins: Sequence[PotentialHistogram]) -> PotentialHistogram:
    """One histogram for all spins, whose spinless gas holds as many particles at any μ."""
    return PotentialHistogram(
        np.concatenate([spin.values for spin in spins]),
        np.concatenate([spin.volumes for spin in spins]) / len(spins),
        min(spin.lowest for spin in spins),
        max(spin.highest for spin in spins),
        max(spin.largest_airy_width for spin in spins),
        max(spin.highest_source_energy for spin in spins),
    )
