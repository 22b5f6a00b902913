"""The orbitals of a pass, which stay on their workers as the start of the next."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.orbitals.kpoints import KPoint
from stdask.orbitals.occupations import Smearing
from stdask.parallel.lazy import Lazy, total
from stdask.solvers.kohn_sham.filling import chemical_potentials
from stdask.solvers.kohn_sham.plane_waves.bands import Bands, band_sum
from stdask.solvers.kohn_sham.plane_waves.box import Box
from stdask.system.filling import Filling

Weighting = Callable[[Array], Array]
"""A function of ε − μ."""


class Channel(NamedTuple):
    """One eigenproblem."""

    box: int
    spin: int
    kpoint: KPoint
    multiplicity: float
    """The k-point's weight, times two without spin."""


@dataclass(frozen=True, eq=False)
class Orbitals:
    """Those of one channel, with what the driver knows of them."""

    rows: Lazy
    bands: Bands
    box: Box
    mu: float = math.nan

    @property
    def excess(self) -> Array:
        """ε − μ."""
        return self.bands.energies - self.mu


@dataclass(frozen=True, eq=False)
class OrbitalState:
    """All channels. A checkpoint holds none: solving again costs less than storing them."""

    channels: dict[Channel, Orbitals]

    def as_json(self) -> dict[str, Any]:
        return {}

    @cached_property
    def by_box(self) -> list[list[Channel]]:
        groups: dict[int, list[Channel]] = {}
        for channel in self.channels:
            groups.setdefault(channel.box, []).append(channel)
        return [groups[box] for box in sorted(groups)]

    @cached_property
    def mus(self) -> Array:
        """By spin."""
        found = {channel.spin: one.mu for channel, one in self.channels.items()}
        return np.array([found[spin] for spin in sorted(found)])

    def filled(
        self, filling: Filling, smearing: Smearing, scales: Sequence[float]
    ) -> "OrbitalState":
        """With the μ of N = Σ w f(ε − μ), where each box counts so many times."""
        return self.at(chemical_potentials(filling, smearing, self.levels(scales)))

    def at(self, mus: Sequence[float]) -> "OrbitalState":
        """With these chemical potentials, by spin."""
        return OrbitalState(
            {key: replace(one, mu=mus[key.spin]) for key, one in self.channels.items()}
        )

    def levels(self, scales: Sequence[float]) -> list[tuple[int, Array, Array]]:
        """Each channel's spin, its ε and their w."""
        return [
            (
                key.spin,
                one.bands.energies,
                scales[key.box] * key.multiplicity * one.bands.core_weights,
            )
            for key, one in self.channels.items()
        ]

    def sums(self, weighting: Weighting) -> Array:
        """Σ w weighting(ε − μ), by box and spin."""
        sums = np.zeros((len(self.by_box), len(self.mus)))
        for key, one in self.channels.items():
            sums[key.box, key.spin] += (
                key.multiplicity * one.bands.core_weights @ weighting(one.excess)
            )
        return sums

    def task(
        self, function: Callable[..., object], channel: Channel, weighting: Weighting, *more: object
    ) -> Lazy:
        """A call on a channel's orbitals, where they lie, with a weight for each band."""
        one = self.channels[channel]
        weights = channel.multiplicity * weighting(one.excess)
        return Lazy(function, one.box, one.rows, channel.kpoint, weights, *more).beside(one.rows)

    def density(
        self,
        channels: Iterable[Channel],
        weighting: Weighting,
        oversampling: float | None,
        threads: int,
    ) -> Lazy:
        """Σ weighting(ε − μ) |ψ|² over channels of one box, on a mesh of it."""
        return total([self.task(band_sum, c, weighting, oversampling, threads) for c in channels])
