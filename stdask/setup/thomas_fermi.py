"""A rough Thomas–Fermi solution of a model, from a bounded number of points in its box.

It sets the default spacing and halo and the first density, and never allocates the grid.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError, located
from stdask.setup.interaction import Interaction
from stdask.setup.model import Model
from stdask.system.balls import ball_volume, gas_density
from stdask.system.fermi_gas import FermiGas
from stdask.system.filling import Filling, GivenMu
from stdask.system.histogram import PotentialHistogram, bin_potential

_POINTS = 1 << 17
# The steps between sample points, in cell vectors. Being irrational, they fill any box evenly.
_STRIDES = np.sqrt([2.0, 3.0, 7.0]) % 1


@dataclass(frozen=True, eq=False)
class ThomasFermiGuess:
    """A Thomas–Fermi gas whose interaction is made local: it feels V + `repulsion` · n."""

    gas: FermiGas
    external: PotentialHistogram
    mu: float
    repulsion: float = 0.0

    def fermi_energy(self, potential: Array) -> Array:
        """The local Fermi energy ε, which solves ε + repulsion · n(ε) = μ − V."""
        available, top = self.mu - potential, self.mu - self.external.lowest
        if not self.repulsion:
            return available
        tail = self.gas.tail(1e-12)
        energies = (2 * max(top, 0) + 2 * tail) * np.linspace(0, 1, 2000) ** 3 - tail
        needed = energies + self.repulsion * self.gas.density(energies)
        return np.minimum(np.interp(available, needed, energies), available)

    def density(self, potential: Array) -> Array:
        return self.gas.density(self.fermi_energy(potential))

    @property
    def histogram(self) -> PotentialHistogram:
        """The histogram of the effective potential."""
        values = self.mu - self.fermi_energy(self.external.values)
        lowest, highest = float(values.min()), float(values.max())
        return PotentialHistogram(values, self.external.volumes, lowest, highest)

    @property
    def particles(self) -> float:
        return self.histogram.particles(self.gas, self.mu)

    @property
    def highest_wave_number(self) -> float:
        [energy] = self.fermi_energy(np.array([self.external.lowest]))
        return math.sqrt(2 * (max(energy, 0) + self.gas.tail(1e-2)))


def sample_potential(model: Model) -> tuple[PotentialHistogram, dict[str, str]]:
    """The histogram of the external potential without jellium, and the checksum of its file."""
    fractions = (0.5 + np.arange(_POINTS)[:, None] * _STRIDES[: model.dimension]) % 1
    values, checksums = np.zeros(_POINTS), {}
    if model.stored:
        with located("system.potential"):
            values, checksums[str(model.stored.path)] = model.stored.scan(fractions)
    positions = list((model.origin + fractions @ model.cell).T)
    with np.errstate(over="ignore", invalid="ignore"):
        values = values + sum(potential(positions) for potential in model.potentials)
    if not np.abs(values).max() < 1e100:
        raise InputError("system: the potential exceeds 1e100 hartree")
    bounds = np.array([values.min(), values.max()])
    bins = bin_potential(values, bounds)
    return PotentialHistogram.from_bins(bins, bounds, model.volume / _POINTS), checksums


def guess_jellium(model: Model, external: PotentialHistogram, gas: FermiGas) -> ThomasFermiGuess:
    """The guess for jellium: a uniform gas that is as dense as the densest background."""
    density = 1 / ball_volume(gas.dimension, min(jellium.rs for jellium in model.jellia))
    wave_number = (density / gas_density(gas.dimension)) ** (1 / gas.dimension)
    volumes = np.array([model.background_charge / density])
    # Where another potential has wells, the particles may be as fast as they alone would make them.
    deepest = external.chemical_potential(gas, model.background_charge) - external.lowest
    lowest = min(wave_number**2 / 2 - deepest, 0.0)
    histogram = PotentialHistogram(np.zeros(1), volumes, lowest, 0.0)
    return ThomasFermiGuess(gas, histogram, wave_number**2 / 2)


def guess_gas(
    model: Model,
    external: PotentialHistogram,
    gas: FermiGas,
    filling: Filling,
    interaction: Interaction,
) -> ThomasFermiGuess:
    """The guess for a gas without jellium, whose repulsion is matched to the cloud's size."""
    guess = _filled(ThomasFermiGuess(gas, external, 0.0), filling)
    if isinstance(filling, GivenMu) and not guess.particles > 1e-12:
        raise InputError(
            f"system.mu: {filling.mu:g} leaves no particles, for the potential's minimum is about "
            f"{external.lowest:.3g}"
        )
    if interaction.pair is None or not interaction.direct:
        return guess
    for _ in range(3):
        # A cloud feels the pair potential at the wave number of its own size.
        density = guess.density(external.values)
        volume = (external.volumes @ density) ** 2 / (external.volumes @ density**2)
        radius = (volume / ball_volume(gas.dimension)) ** (1 / gas.dimension)
        q = np.array([0.0 if model.periodic else 2 / radius])
        repulsion = max(float(interaction.pair.transform(q**2)[0]), 0.0)
        share = 1.0 if interaction.xc == "none" else 0.5
        guess = _filled(replace(guess, repulsion=share * repulsion), filling)
    return guess


def _filled(guess: ThomasFermiGuess, filling: Filling) -> ThomasFermiGuess:
    """The guess, at the chemical potential that the filling gives."""
    if isinstance(filling, GivenMu):
        return replace(guess, mu=filling.mu)
    low = guess.external.chemical_potential(guess.gas, filling.particles)
    # Repulsion raises μ by no more than it raises the potential of the densest point.
    width = guess.repulsion * float(guess.gas.density(low - guess.external.values).max())
    if not width:
        return replace(guess, mu=low)

    def excess(share: float) -> float:
        if share in (0, 1):  # a uniform gas has its root at the end, give or take rounding
            return share - 0.5
        return replace(guess, mu=low + share * width).particles - filling.particles

    from scipy.optimize import bisect

    # Another tolerance would move the automatic halo, by whose digits stored runs are compared.
    return replace(guess, mu=low + width * bisect(excess, 0, 1, xtol=6e-7))
