"""From the potential's matrix to the density matrix, by dense eigenproblems: exact, and cubic."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from stdask.arrays import Array
from stdask.errors import RunError
from stdask.orbitals.kpoints import KPoint, is_real
from stdask.orbitals.occupations import Smearing
from stdask.parallel.executor import Runner
from stdask.parallel.lazy import Lazy, total
from stdask.solvers.kohn_sham.atomic_orbitals.whole.levels import Batch
from stdask.solvers.kohn_sham.filling import chemical_potentials
from stdask.system.filling import Filling

Weighting = Callable[[Array], Array]
"""A function of ε − μ."""

KEPT_BYTES = 3e8
"""For each core: up to so much, the dense matrices that stay the same are not made again."""
MOST_FUNCTIONS = 46_000
"""LAPACK counts the square of this in 32 bits."""
ALL_OCCUPIED = "all atomic orbitals of a spin are occupied; take a larger method.basis"
LEAST_OCCUPATION = 1e-10
"""A band with less needs no vector."""
_SPARE_BANDS = 4


@dataclass(frozen=True, eq=False)
class Channel:
    """One spin at the k-points of a batch."""

    spin: int
    batch: Batch
    multiplicities: Array
    """For each k-point its weight, times two without spin."""
    vectors: Lazy
    energies: Array
    """K-points × all levels, of which only the first have vectors."""

    def levels(self) -> tuple[int, Array, Array]:
        """Its spin, its ε and their w."""
        weights = np.repeat(self.multiplicities, self.energies.shape[1])
        return self.spin, self.energies.ravel(), weights


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The levels of one pass, filled."""

    integrals: Lazy
    channels: Sequence[Channel]
    bands: int
    """How many have vectors."""
    mus: Array
    """By spin."""

    def sums(self, weighting: Weighting) -> Array:
        """Σ w weighting(ε − μ), by spin."""
        sums = [self._weights(one, weighting).sum() for one in self.channels]
        return np.bincount([one.spin for one in self.channels], sums)

    def levels(self) -> list[tuple[int, Array, Array]]:
        """Each channel's spin, its ε and their w."""
        return [channel.levels() for channel in self.channels]

    def below(self, ceiling: float) -> int:
        """How many bands have a level below it."""
        return max(int((one.energies < ceiling).sum(axis=1).max()) for one in self.channels)

    def matrix(self, weighting: Weighting, spins: Sequence[int]) -> Lazy:
        """Σ w weighting(ε − μ) |c⟩⟨c|."""
        chosen = (one for one in self.channels if one.spin in spins)
        return total([self._task(Batch.band_sum, one, weighting) for one in chosen])

    def derivatives(self, occupation: Weighting) -> list[Lazy]:
        """Each channel's `Weights`."""
        return [
            self._task(Batch.derivatives, one, occupation, one.energies[:, : self.bands])
            for one in self.channels
        ]

    def _weights(self, channel: Channel, weighting: Weighting) -> Array:
        return channel.multiplicities[:, None] * weighting(
            channel.energies - self.mus[channel.spin]
        )

    def _task(
        self, function: Callable[..., object], channel: Channel, weighting: Weighting, *more: object
    ) -> Lazy:
        weights = self._weights(channel, weighting)[:, : self.bands]
        arguments = (channel.batch, self.integrals, channel.vectors, weights, *more)
        return Lazy(function, *arguments).beside(channel.vectors)


@dataclass(frozen=True, eq=False)
class ExactSolver:
    """The k-points, shared among the cores in batches."""

    integrals: Lazy
    functions: int
    batches: Sequence[Batch]
    weights: Mapping[KPoint, float]
    fixed: Sequence[Lazy | None]
    """For each batch, unless that would take too much memory."""
    runner: Runner

    @classmethod
    def of(
        cls,
        integrals: Lazy,
        functions: int,
        weights: Mapping[KPoint, float],
        spins: int,
        runner: Runner,
    ) -> "ExactSolver":
        kpoints, count = list(weights), min(len(weights), runner.cores)
        threads = runner.threads if count * spins == 1 else 1
        batches = [Batch(kpoints[start::count], threads) for start in range(count)]
        fixed: list[Lazy | None] = [None] * count
        if len(batches[0].kpoints) == 1 or fixed_bytes(functions, batches[0].kpoints) < KEPT_BYTES:
            for index, batch in enumerate(batches):
                fixed[index] = call = Lazy(batch.fixed, integrals)
                call.home = (index + 0.5) / count
        return cls(integrals, functions, batches, weights, fixed, runner)

    def spectrum(
        self,
        potentials: Sequence[Lazy],
        filling: Filling,
        smearing: Smearing,
        bands: int,
        single_precision: bool,
    ) -> Spectrum:
        """`potentials` are the matrices by spin, and `bands` is a guess."""
        spins, bands = len(potentials), min(bands, self.functions)
        channels = self._channels(potentials, bands, single_precision)
        levels = [one.levels() for one in channels]
        mus = np.array(chemical_potentials(filling, smearing, levels)[:spins])
        occupations = [smearing.occupation(one.energies - mus[one.spin]) for one in channels]
        if any(one[:, -1].min() > 0.5 for one in occupations):
            raise RunError(ALL_OCCUPIED)
        needed = max(int((one > LEAST_OCCUPATION).sum(axis=1).max()) for one in occupations)
        if needed > bands:
            return self.spectrum(
                potentials, filling, smearing, needed + _SPARE_BANDS, single_precision
            )
        return Spectrum(self.integrals, channels, bands, mus)

    def reaching(self, spectrum: Spectrum, potentials: Sequence[Lazy], ceiling: float) -> Spectrum:
        """With vectors for every level below `ceiling`, for which single precision serves."""
        if (bands := spectrum.below(ceiling)) <= spectrum.bands:
            return spectrum
        pairs = zip(spectrum.channels, self._channels(potentials, bands, True), strict=True)
        channels = [replace(one, vectors=wider.vectors) for one, wider in pairs]
        return replace(spectrum, channels=channels, bands=bands)

    def _channels(
        self, potentials: Sequence[Lazy], bands: int, single_precision: bool
    ) -> list[Channel]:
        spins = len(potentials)
        cases, tasks = list(product(range(len(self.batches)), range(spins))), []
        for number, (index, spin) in enumerate(cases):
            arguments = (
                self.integrals,
                self.fixed[index],
                potentials[spin],
                bands,
                single_precision,
            )
            tasks.append(Lazy(self.batches[index].eigenpairs, *arguments))
            tasks[-1].home = (number + 0.5) / len(cases)
        vectors = [task[0] for task in tasks]
        kept = [*vectors, *potentials, *filter(None, self.fixed)]
        energies = self.runner.run(*(task[1] for task in tasks), keep=kept)
        channels = []
        for (index, spin), columns, levels in zip(cases, vectors, energies, strict=True):
            weights = np.array([self.weights[k] for k in self.batches[index].kpoints])
            channels.append(
                Channel(spin, self.batches[index], 2 / spins * weights, columns, levels)
            )
        return channels


def fixed_bytes(functions: int, kpoints: Sequence[KPoint]) -> int:
    return sum(16 if is_real(k) else 32 for k in kpoints) * functions**2
