"""From the potential's matrix to the density matrix, by dense eigenproblems: exact, and cubic."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from stdask.errors import RunError
from stdask.orbitals.kpoints import KPoint, is_real
from stdask.orbitals.occupations import Smearing
from stdask.parallel.executor import Runner
from stdask.parallel.lazy import Lazy
from stdask.solvers.kohn_sham.atomic_orbitals.whole.levels import Batch
from stdask.solvers.kohn_sham.spectrum import FilledLevels, KnownLevels, LevelSet, Weighting
from stdask.system.filling import Filling

KEPT_BYTES = 3e8
"""The dense matrices that no pass changes are kept if they take less than this on each core."""
MOST_FUNCTIONS = 46_000
"""The most functions of one eigenproblem, because LAPACK counts their square in 32 bits."""
ALL_OCCUPIED = "all atomic orbitals of a spin are occupied; take a larger method.basis"
LEAST_OCCUPATION = 1e-10
"""A band with a smaller occupation needs no vector."""
# When more bands need vectors, so many are added beyond those, to spare a further round.
_SPARE_BANDS = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class BatchLevels(LevelSet):
    """One spin's energies as k-points of a batch × bands. Only the lowest bands have vectors."""

    batch: Batch
    integrals: Lazy
    vectors: Lazy

    def task(self, function: Callable[..., object], weighting: Weighting, *more: object) -> Lazy:
        """`function(batch, integrals, vectors, weights, *more)`, on the vectors' worker."""
        weights = (self.weights * weighting(self.excess))[:, : self.orbital_count]
        call = Lazy(function, self.batch, self.integrals, self.vectors, weights, *more)
        return call.beside(self.vectors)


class ExactSolver:
    """The dense eigenproblems of all k-points, shared among the CPU cores in batches."""

    def __init__(
        self,
        integrals: Lazy,
        functions: int,
        weights: Mapping[KPoint, float],
        spins: int,
        runner: Runner,
    ) -> None:
        self.integrals, self.functions = integrals, functions
        self.weights, self.runner = weights, runner
        kpoints, count = list(weights), min(len(weights), runner.cores)
        threads = runner.threads if count * spins == 1 else 1
        self.batches = [Batch(kpoints[start::count], threads) for start in range(count)]
        self.fixed: list[Lazy | None] = [None] * count
        """The `Fixed` matrices of each batch, unless they would take too much memory."""
        largest = self.batches[0].kpoints
        if len(largest) == 1 or fixed_bytes(functions, largest) < KEPT_BYTES:
            for index, batch in enumerate(self.batches):
                self.fixed[index] = call = Lazy(batch.fixed, integrals)
                call.home = (index + 0.5) / count

    def spectrum(
        self,
        potentials: Sequence[Lazy],
        filling: Filling,
        smearing: Smearing,
        bands: int,
        single_precision: bool,
    ) -> FilledLevels[BatchLevels]:
        """The filled levels of each spin's `SpinOperator`. `bands` guesses how many are used."""

        def improved(spectrum: FilledLevels[BatchLevels]) -> list[BatchLevels] | None:
            occupations = [smearing.occupation(levels.excess) for levels in spectrum.sets]
            if any(f[:, -1].min() > 0.5 for f in occupations):
                raise RunError(ALL_OCCUPIED)
            needed = max(int((f > LEAST_OCCUPATION).sum(axis=1).max()) for f in occupations)
            if needed <= spectrum.orbital_count:
                return None
            return self._solved(potentials, needed + _SPARE_BANDS, single_precision)

        first = self._solved(potentials, bands, single_precision)
        return FilledLevels.with_enough_bands(first, improved, filling, smearing)

    def reaching(
        self, spectrum: FilledLevels[BatchLevels], potentials: Sequence[Lazy], ceiling: float
    ) -> KnownLevels:
        """`spectrum` with vectors up to the energy `ceiling`, for which single precision serves."""
        if (bands := _bands_below(spectrum, ceiling)) > spectrum.orbital_count:
            pairs = zip(spectrum.sets, self._solved(potentials, bands, True), strict=True)
            sets = [replace(old, vectors=new.vectors, orbital_count=bands) for old, new in pairs]
            spectrum = replace(spectrum, sets=sets)
        first_empty = _bands_below(spectrum, spectrum.mus.max() + spectrum.smearing.tail) + 1
        return KnownLevels(spectrum, math.inf, max(bands, first_empty))

    def _solved(
        self, potentials: Sequence[Lazy], bands: int, single_precision: bool
    ) -> list[BatchLevels]:
        spins, bands = len(potentials), min(bands, self.functions)
        cases, tasks = list(product(zip(self.batches, self.fixed, strict=True), range(spins))), []
        for number, ((batch, fixed), spin) in enumerate(cases):
            arguments = (self.integrals, fixed, potentials[spin], bands, single_precision)
            tasks.append(Lazy(batch.eigenpairs, *arguments))
            tasks[-1].home = (number + 0.5) / len(cases)
        vectors = [task[0] for task in tasks]
        kept = [*vectors, *potentials, *filter(None, self.fixed)]
        spectra = self.runner.run(*(task[1] for task in tasks), keep=kept)
        by_band = np.full(spectra[0].shape[1], 2 / spins)
        return [
            BatchLevels(
                spin=spin,
                energies=energies,
                weights=np.outer([self.weights[k] for k in batch.kpoints], by_band),
                orbital_count=bands,
                kpoints=batch.kpoints,
                batch=batch,
                integrals=self.integrals,
                vectors=columns,
            )
            for ((batch, _), spin), columns, energies in zip(cases, vectors, spectra, strict=True)
        ]


def fixed_bytes(functions: int, kpoints: Sequence[KPoint]) -> int:
    """The bytes that the `Fixed` matrices take at these k-points."""
    return sum(16 if is_real(k) else 32 for k in kpoints) * functions**2


def _bands_below(spectrum: FilledLevels[BatchLevels], ceiling: float) -> int:
    """How many bands have a level below `ceiling`."""
    return max(int((levels.energies < ceiling).sum(axis=1).max()) for levels in spectrum.sets)
