"""A rough Thomas–Fermi solution of a model, from a bounded number of points in its box.

It sets the default spacing and halo and the first density, and never allocates the grid.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.job.interaction import Interaction
from stdask.job.model import Model
from stdask.scf.filling import Filling, GivenMu
from stdask.splitting.fermi_gas import FermiGas
from stdask.splitting.levels import Levels, tally_levels
from stdask.system.balls import ball_volume, gas_density

_POINTS = 1 << 17
# Steps of these lengths fill a box evenly, and never fall into step with a lattice.
_STRIDES = np.sqrt([2.0, 3.0, 7.0]) % 1


@dataclass(frozen=True, eq=False)
class Sketch:
    """A gas that feels its interaction as a local potential, `repulsion` × density."""

    gas: FermiGas
    external: Levels
    mu: float
    repulsion: float = 0.0

    def fermi_energy(self, potential: Array) -> Array:
        """The solution ε of ε + repulsion · n(ε) = μ − V."""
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
    def levels(self) -> Levels:
        """Those of the effective potential."""
        values = self.mu - self.fermi_energy(self.external.values)
        return Levels(values, self.external.volumes, float(values.min()), float(values.max()))

    @property
    def particles(self) -> float:
        return self.levels.particles(self.gas, self.mu)

    @property
    def highest_wave_number(self) -> float:
        [energy] = self.fermi_energy(np.array([self.external.lowest]))
        return math.sqrt(2 * (max(energy, 0) + self.gas.tail(1e-2)))


def sample_potential(model: Model) -> tuple[Levels, dict[str, str]]:
    """The levels of all but the jellium, and the checksum of the potential's file."""
    fractions = (0.5 + np.arange(_POINTS)[:, None] * _STRIDES[: model.dimension]) % 1
    values, checksums = np.zeros(_POINTS), {}
    if model.stored:
        try:
            values, checksums[str(model.stored.path)] = model.stored.scan(fractions)
        except InputError as error:
            raise InputError(f"system.potential: {error}") from None
    positions = list((model.origin + fractions @ model.cell).T)
    with np.errstate(over="ignore", invalid="ignore"):
        values = values + sum(potential(positions) for potential in model.potentials)
    if not np.abs(values).max() < 1e100:
        raise InputError("system: the potential exceeds 1e100 hartree")
    bounds = np.array([values.min(), values.max()])
    levels = Levels.from_tally(tally_levels(values, bounds), bounds, model.volume / _POINTS)
    return levels, checksums


def sketch_jellium(model: Model, external: Levels, gas: FermiGas) -> Sketch:
    """A uniform gas that is as dense as the densest background."""
    density = 1 / ball_volume(gas.dimension, min(one.rs for one in model.jellia))
    wave_number = (density / gas_density(gas.dimension)) ** (1 / gas.dimension)
    volumes = np.array([model.background_charge / density])
    # Where another potential has wells, the particles may be as fast as they alone would make them.
    deepest = external.chemical_potential(gas, model.background_charge) - external.lowest
    levels = Levels(np.zeros(1), volumes, min(wave_number**2 / 2 - deepest, 0.0), 0.0)
    return Sketch(gas, levels, wave_number**2 / 2)


def sketch_gas(
    model: Model, external: Levels, gas: FermiGas, filling: Filling, interaction: Interaction
) -> Sketch:
    sketch = _filled(Sketch(gas, external, 0.0), filling)
    if isinstance(filling, GivenMu) and not sketch.particles > 1e-12:
        raise InputError(
            f"system.mu: {filling.mu:g} leaves no particles, for the potential's minimum is about "
            f"{external.lowest:.3g}"
        )
    if interaction.pair is None or not interaction.direct:
        return sketch
    for _ in range(3):
        # A cloud feels the pair potential at the wave number of its own size.
        density = sketch.density(external.values)
        volume = (external.volumes @ density) ** 2 / (external.volumes @ density**2)
        radius = (volume / ball_volume(gas.dimension)) ** (1 / gas.dimension)
        q = np.array([0.0 if model.periodic else 2 / radius])
        repulsion = max(float(interaction.pair.transform(q**2)[0]), 0.0)
        share = 1.0 if interaction.xc == "none" else 0.5
        sketch = _filled(replace(sketch, repulsion=share * repulsion), filling)
    return sketch


def _filled(sketch: Sketch, filling: Filling) -> Sketch:
    if isinstance(filling, GivenMu):
        return replace(sketch, mu=filling.mu)
    low = sketch.external.chemical_potential(sketch.gas, filling.particles)
    width = sketch.repulsion * float(sketch.gas.density(low - sketch.external.values).max())
    for _ in range(20 if width else 0):
        width /= 2
        if replace(sketch, mu=low + width).particles < filling.particles:
            low += width
    return replace(sketch, mu=low + width / 2)
