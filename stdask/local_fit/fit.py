"""The fit of a `SoftIon` to an element's pressures, structural energies and outer densities."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stdask.arrays import Array
from stdask.local_fit.crystals import LATTICES, Sample
from stdask.local_fit.reference import Reference, distances_to_atoms
from stdask.local_fit.trial import Trial
from stdask.parallel.executor import Executor
from stdask.parallel.spectral import resampled
from stdask.pseudopotentials.radial import smooth_step
from stdask.pseudopotentials.soft_ion import SoftIon

METHODS = ("stv", "wang-teter")
"""The methods that are fitted at once, so that the potential does not just mend one's faults."""
# The ion's width and the radius of the first guess's empty core, over the Wigner–Seitz radius.
_WIDTH, _EMPTY_CORE = 0.28, 0.43
_TERMS = 3
# The fit's grid spacing, in widths. A default grid would change with the coefficients.
_SPACING = 0.5
# Errors that count alike: of a lattice constant and of a density, as shares; of an energy, in
# hartree per atom; and the change of a coefficient from its first guess.
_LATTICE_SCALE, _DENSITY_SCALE, _ENERGY_SCALE, _COEFFICIENT_SCALE = 0.01, 0.06, 0.01, 0.3
# The pressures of the most stable of the fitted lattices count so many times.
_STABLE_WEIGHT = 2.0
# Densities are compared beyond so many widths, and where the semicore is below this share of them.
_CORE_WIDTHS, _SEMICORE_SHARE = 2.0, 0.2
# The coefficients' step for the Jacobian, their longest move, and the move that ends the fit.
_STEP, _LONGEST_MOVE, _LAST_MOVE, _MOST_ROUNDS = 0.02, 0.3, 0.02, 8


@dataclass(frozen=True, eq=False)
class Fit:
    """The least-squares problem of one element and functional."""

    reference: Reference
    xc: str
    executor: Executor

    def solve(self, begin: Callable[[str], None]) -> SoftIon:
        """Take Gauss–Newton steps from an empty core."""
        coefficients = self._first_guess
        for round_ in range(1, _MOST_ROUNDS + 1):
            begin(f"fitting {self.reference.species.symbol}, round {round_}")
            misfit = self._misfit(coefficients)
            changes = [
                self._misfit(coefficients + step) - misfit for step in _STEP * np.eye(_TERMS)
            ]
            move = np.linalg.lstsq(np.transpose(changes) / _STEP, -misfit)[0]
            length = np.abs(move).max()
            coefficients = coefficients + move * min(1, _LONGEST_MOVE / length)
            if length < _LAST_MOVE:
                break
        return self._ion(coefficients.round(4))

    @cached_property
    def _width(self) -> float:
        volume = self.reference.equilibria["fcc"].volume
        return round(_WIDTH * (3 * volume / (4 * math.pi)) ** (1 / 3), 3)

    @cached_property
    def _first_guess(self) -> Array:
        """The coefficients closest to Ashcroft's −4πZ cos(qR)/q², where the Gaussian is large."""
        s = np.linspace(0.05, 3, 60)
        wanted = (1 - np.exp(s) * np.cos(np.sqrt(2 * s) * _EMPTY_CORE / _WIDTH)) / (2 * s)
        return np.polynomial.polynomial.polyfit(s, wanted, _TERMS - 1, w=np.exp(-s))

    def _ion(self, coefficients: Array) -> SoftIon:
        symbol, valence = self.reference.species.symbol, float(self.reference.valence)
        return SoftIon(symbol, valence, self._width, tuple(coefficients.tolist()))

    def _misfit(self, coefficients: Array) -> Array:
        parts = [(coefficients - self._first_guess) / _COEFFICIENT_SCALE]
        with Trial.of(self._ion(coefficients), self.xc, self.executor) as trial:
            for method in METHODS:
                parts += self._misfit_of(method, trial)
        return np.concatenate(parts)

    def _misfit_of(self, method: str, trial: Trial) -> list[Array]:
        parts, energies = [], []
        stable = min((target[0] for target in self._targets), key=lambda sample: sample.energy)
        for exact, weights, density in self._targets:
            # Wang and Teter's functional is built on a uniform gas, and binds no open network.
            if method == "wang-teter" and exact.crystal.lattice == "diamond":
                continue
            found = trial.sample(exact.crystal, method, _SPACING * self._width)
            stiffness = self.reference.equilibria[exact.crystal.lattice].bulk_modulus
            strain = (found.pressure - exact.pressure) / (3 * (stiffness + 4 * exact.pressure))
            strain *= _STABLE_WEIGHT if exact.crystal.lattice == stable.crystal.lattice else 1
            excess = resampled(found.density, density.shape) - density
            parts += [
                np.array([strain / _LATTICE_SCALE]),
                (weights * excess).ravel() / _DENSITY_SCALE,
            ]
            energies.append(found.energy - exact.energy)
        return [*parts, np.subtract(energies, np.mean(energies)) / _ENERGY_SCALE]

    @cached_property
    def _targets(self) -> list[tuple[Sample, Array, Array]]:
        """Each sample to fit, with the weights of its points and its outer electrons' density."""
        reference, targets = self.reference, []
        radii = np.arange(0, 8, 0.01)
        semicore = reference.semicore_density(radii)
        typical = reference.valence / reference.equilibria["fcc"].volume
        core = radii[semicore > _SEMICORE_SHARE * typical].max(initial=_CORE_WIDTHS * self._width)
        for sample in reference.samples:
            if LATTICES[sample.crystal.lattice].is_fitted:
                distances = distances_to_atoms(sample.crystal, sample.density.shape)
                density = sample.density - np.interp(distances, radii, semicore).sum(axis=0)
                outside = 1 - smooth_step(4 * (distances.min(axis=0) / core - 1) + 0.5)
                weights = outside / np.linalg.norm(outside * density)
                targets.append((sample, weights, density))
        return targets
