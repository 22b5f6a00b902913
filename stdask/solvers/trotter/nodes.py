"""The time integral n(r) = 2 ∫ dt/(2πit) exp(itμ) ⟨r|exp(−itH)|r⟩, eq. (7), as a short sum.

If Re Σ_j w_j exp(τ_j ε) is the Thomas–Fermi density for every ε that occurs, the same weights
turn the diagonal of any factorization into its density. They are fitted by least squares, most
tightly at the energies where the potential has the most volume.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.system.fermi_gas import FermiGas

MIN_NODES, MAX_NODES = 5, 1024
# The fit has so many energies for each node in a period of the sum, over so many periods.
_SAMPLES_PER_NODE, _PERIODS_SAMPLED = 4, 1.8
# Kinetic energy carries a point's weight to all lower energies, which count so much in the fit.
_KINETIC_WEIGHT = 10.0
_HEADROOM = 0.03  # the fit exceeds the top energy by this share, so the next pass can reuse it
_COMPANION_SHARE = 0.7  # the companion weights use this share of the nodes
# Vacuum is where V − μ exceeds a share of the top energy. If it fills a share of the cell, the fit
# gets rows of this weight that cancel its net error there.
_VACUUM_DEPTH, _VACUUM_SHARE, _VACUUM_WEIGHT = 0.05, 0.003, 100.0

Functions = Sequence[Callable[[Array], Array]]
"""Functions of the local Fermi energy, such as the gas's density."""


@dataclass(frozen=True, eq=False)
class FermiEnergies:
    """A histogram of the local Fermi energy ε = μ − V over the cell, and the gas that fills it."""

    gas: FermiGas
    values: Array
    volumes: Array
    top: float
    """The highest energy in the factorization's exponentials, up to which a fit must hold."""
    is_variational: bool = False
    """Whether the fitted density must be the exact derivative of the fitted pressure."""

    @property
    def particles(self) -> float:
        """The Thomas–Fermi particle number, kept above zero."""
        return max(float(self.volumes @ self.gas.density(self.values)), 1e-300)


@dataclass(frozen=True, eq=False)
class TimeNodes:
    """A quadrature rule: the Thomas–Fermi n(ε) ≈ Re Σ_j w_j exp(τ_j (ε − top)) for ε ≤ top.

    The τ_j are `times` and the w_j `density_weights`. `pressure_weights` give ∫ n dε likewise.
    """

    times: Array
    density_weights: Array
    pressure_weights: Array
    companion_weights: Array
    """Cruder weights, on fewer of the nodes. Their density's difference measures the error."""
    top: float

    def __len__(self) -> int:
        return len(self.times)

    def model_error(self, energies: FermiEnergies) -> float:
        """The distance ∫|n − n′|/N between the fit and the Thomas–Fermi density.

        That is the true error in a slowly varying potential; in others, errors partly cancel.
        """
        return _model_error(self.times, self.density_weights, self.top, energies)

    def companion_error(self, energies: FermiEnergies) -> float:
        """The `model_error` of `companion_weights`, the rougher rule that gauges the true error."""
        return _model_error(self.times, self.companion_weights, self.top, energies)

    def entropy_weights(self, energies: FermiEnergies) -> Array:
        """The weights that give the gas's TS per volume, as `density_weights` give its density."""
        [weights] = _fit(self.times, self.top, energies, [energies.gas.heat])
        return weights

    def source_size(self, energies: FermiEnergies, legs: int) -> float:
        """The product of the convolved sources' root mean squares, which scales FFT rounding."""
        power = np.exp(2 / legs * self.times[0].real * (energies.values - self.top))
        return float(np.average(power, weights=energies.volumes) ** (legs / 2))

    def amplification(self, energies: FermiEnergies) -> Array:
        """For each node, the ∫|δn|/N if its diagonal and all later ones had unit random errors."""
        norms = np.sqrt(np.cumsum(np.abs(self.density_weights[::-1]) ** 2))[::-1]
        return norms * (energies.volumes.sum() / energies.particles)


def fit_nodes(energies: FermiEnergies, accuracy: float, allowance: float = 1) -> TimeNodes:
    """Fit about the fewest nodes, up to MAX_NODES, with model error ≤ `allowance` × `accuracy`."""
    gas = energies.gas
    top = energies.top + _HEADROOM * (abs(energies.top) + gas.smearing)
    # The sum is periodic in ε but for its damping, which must hide the images of its top.
    contrast = gas.density(np.array([top]))[0] * energies.volumes.sum() / energies.particles
    damping = max(math.log(2 * contrast / accuracy), 5.0)

    def spaced(count: int) -> Array:
        period = (1.2 + 3 / count) * max(top, 0) + gas.tail(math.exp(-damping - 1))
        return (damping + 2j * np.pi * (np.arange(count) + 0.5)) / period

    count = MIN_NODES
    while True:
        times = spaced(count)
        density, pressure = _density_and_pressure(times, top, energies)
        excess = _model_error(times, density, top, energies) / (allowance * accuracy)
        if excess <= 1 or count == MAX_NODES:
            break
        # The error falls as a power of the count at first, and much faster once smearing tells.
        growth = min(excess ** (1 / 3.5), 1.3 if gas.smearing else 2)
        count = min(math.ceil(count * max(growth, 1.08)), MAX_NODES)
    fewer = int(_COMPANION_SHARE * count)
    [companion] = _fit(times[:fewer], top, energies, [gas.density])
    return TimeNodes(times, density, pressure, np.pad(companion, (0, count - fewer)), top)


def _density_and_pressure(times: Array, top: float, energies: FermiEnergies) -> Array:
    """The weights for the density and for the pressure, in two rows.

    Integrating the density's fit would leave a constant per volume in the pressure. So either the
    pressure has a fit of its own, or the density's is bound to give the right total pressure.
    """
    gas = energies.gas
    if not energies.is_variational:
        return _fit(times, top, energies, [gas.density, gas.pressure])
    integrals = energies.volumes @ _basis(times, top, energies.values) / times
    total = np.append(integrals.view(float), energies.volumes @ gas.pressure(energies.values))
    [density] = _fit(times, top, energies, [gas.density], [times[0].real * total])
    return np.array([density, density / times])


def _fit(
    times: Array,
    top: float,
    energies: FermiEnergies,
    functions: Functions,
    constraints: Sequence[Array] = (),
) -> Array:
    """The least-squares weights for each function, in rows. The `constraints` are further sums
    over the cell, in the form of `_rows`, that the weights must give exactly.
    """
    samples, volumes, kinetic = _samples(times, top, energies)
    root = np.sqrt(volumes + _KINETIC_WEIGHT * kinetic + 0.01 * kinetic[-1])[:, None]
    rows = _rows(times, top, functions, samples) * root
    # One heavy row makes the Thomas–Fermi totals exact, and with them the uniform gas.
    totals = energies.volumes @ _rows(times, top, functions, energies.values)
    # The ridge keeps rounding from inflating weights that the fit does not need.
    unknowns, scale = 2 * len(times), np.linalg.norm(rows[:, 0])
    ridge = 1e-13 * scale * np.eye(unknowns, unknowns + len(functions))
    heavy = 1e5 * np.array([totals, *constraints]) / math.sqrt(energies.volumes.sum())
    system = np.vstack([heavy, _vacuum_rows(times, top, energies, functions), rows, ridge])
    triangle = np.asarray(np.linalg.qr(system, mode="r"))[:unknowns]
    solution = np.linalg.solve(triangle[:, :unknowns], triangle[:, unknowns:])
    return (solution[::2] - 1j * solution[1::2]).T


def _vacuum_rows(times: Array, top: float, energies: FermiEnergies, functions: Functions) -> Array:
    """The rows of the fit that cancel its net error in vacuum, even if V there moves a little.

    Such an error is a charge that nothing screens, whose potential grows with the system.
    """
    margin = _VACUUM_DEPTH * abs(top)
    empty = energies.values < -margin
    values, volumes = energies.values[empty], energies.volumes[empty]
    if volumes.sum() < _VACUUM_SHARE * energies.volumes.sum():
        return np.zeros((0, 2 * len(times) + len(functions)))
    shifts = -margin / 8, margin / 8
    totals = [volumes @ _rows(times, top, functions, values + shift) for shift in shifts]
    return _VACUUM_WEIGHT * np.array(totals) / math.sqrt(volumes.sum())


def _rows(times: Array, top: float, functions: Functions, energy: Array) -> Array:
    """A row per energy: each exponential's real and imaginary part, and then each function."""
    basis = _basis(times, top, energy).view(float)
    return np.column_stack([basis, *(function(energy) for function in functions)])


def _basis(times: Array, top: float, energy: Array) -> Array:
    """exp(τ_j (ε − top)), by the recurrence that evenly spaced times allow."""
    offset = np.minimum(energy - top, 0)
    factors = np.empty((len(energy), len(times)), complex)
    factors[:, 0] = np.exp(times[0] * offset)
    factors[:, 1:] = np.exp((times[1] - times[0]) * offset)[:, None]
    return np.cumprod(factors, axis=1, out=factors)


def _samples(times: Array, top: float, energies: FermiEnergies) -> tuple[Array, Array, Array]:
    """Energies from `top` down, the volume at each, and that above each over a period's samples."""
    per_period = _SAMPLES_PER_NODE * max(len(times), 16)
    step = 2 * np.pi / (times[1] - times[0]).imag / per_period
    samples = top - step * np.arange(int(_PERIODS_SAMPLED * per_period))
    position = np.clip((top - energies.values) / step, 0, len(samples) - 1)
    index, fraction = np.divmod(position, 1)
    volumes = sum(
        np.bincount(index.astype(int) + side, energies.volumes * share, len(samples) + 1)[:-1]
        for side, share in enumerate((1 - fraction, fraction))
    )
    return samples, np.asarray(volumes), np.cumsum(volumes) / per_period


def _model_error(times: Array, weights: Array, top: float, energies: FermiEnergies) -> float:
    def error(energy: Array) -> Array:
        return np.abs((_basis(times, top, energy) @ weights).real - energies.gas.density(energy))

    samples, _, kinetic = _samples(times, top, energies)
    # Only a potential that varies scatters, and so brings in kinetic energy.
    mean = np.average(energies.values, weights=energies.volumes)
    variation = np.average(np.abs(energies.values - mean), weights=energies.volumes)
    scattered = min(variation * (times[1] - times[0]).imag / np.pi, 0.3)
    total = energies.volumes @ error(energies.values) + scattered * kinetic @ error(samples)
    return float(total) / energies.particles
