"""Converging empty bands for a report. The loop converges only the bands that hold particles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stdask.arrays import Array
from stdask.errors import RunError
from stdask.orbitals.kpoints import KPoint
from stdask.orbitals.mesh_levels import LEAST_OCCUPATION
from stdask.parallel.lazy import Lazy
from stdask.solvers.kohn_sham.plane_waves.bands import Bands, Request, solve_bands
from stdask.solvers.kohn_sham.plane_waves.box import WaveBox
from stdask.solvers.kohn_sham.plane_waves.diagonalisation import Diagonaliser
from stdask.solvers.kohn_sham.plane_waves.hamiltonian import WavePotential
from stdask.solvers.kohn_sham.plane_waves.state import Orbitals, by_box
from stdask.solvers.kohn_sham.spectrum import FilledLevels

# A level is known once its `Bands.errors` is below this share of the energy scale. Its energy then
# errs by that error over the gap to the first band that is left out, or by its root at most.
# A fragment's levels only enter a histogram, and may be rougher.
_ERROR, _ERROR_IN_FRAGMENT = 2e-8, 1e-6
# A loop that ends above the default tolerance leaves errors that grow as its residual squared.
# The levels' error, and the occupation above which they are refined, grow alike up to these bounds.
_USUAL_RESIDUAL, _MOST_ERROR, _MOST_OCCUPATION = 1e-5, 1e-4, 1e-2
# Spare bands, at least this number and this share, shield the wanted ones and pick up any state
# that the start has missed.
_SPARE_BANDS, _SPARE_SHARE = 4, 0.1
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 2.0  # factors on the number of bands, in one round
_MOST_ATTEMPTS, _MOST_ROUNDS = 6, 20  # guards against endless loops


@dataclass(frozen=True)
class EmptyBands:
    """The error within which a level counts as known, and the means to converge further levels."""

    error: float
    scale: float
    occupation: float
    """A level with a larger occupation must be known."""

    @classmethod
    def of(cls, is_cut: bool, scale: float, residual: float = 0.0) -> "EmptyBands":
        slack = max(residual / _USUAL_RESIDUAL, 1) ** 2
        error = min(slack * (_ERROR_IN_FRAGMENT if is_cut else _ERROR), _MOST_ERROR)
        return cls(scale * error, scale, min(slack * LEAST_OCCUPATION, _MOST_OCCUPATION))

    def known(self, bands: Bands) -> int:
        """How many of the lowest bands are converged. The last counts only if the basis ends."""
        are_good = bands.errors[: None if bands.complete else -1] <= self.error
        return int(np.append(are_good, False).argmin())

    def top(self, bands: Bands) -> float:
        """The energy below which no level is missing."""
        if (count := self.known(bands)) == len(bands.energies):
            return math.inf
        return float(bands.energies[:count].max(initial=self._floors(bands)[count]))

    def below(self, sets: Sequence[Orbitals], ceiling: float) -> int:
        """How many bands may have a level below `ceiling`."""
        bands = (np.flatnonzero(self._floors(orbitals.bands) < ceiling) for orbitals in sets)
        return max(int(some.max(initial=-1)) + 1 for some in bands)

    def reaching(
        self,
        diagonaliser: Diagonaliser,
        potentials: Sequence[Sequence[Lazy]],
        spectrum: FilledLevels[Orbitals],
        ceiling: float,
        thrifty: bool,
    ) -> FilledLevels[Orbitals]:
        """The spectrum at the same μ, with every level below `ceiling` known.

        If `thrifty` and the bands end below the ceiling, only those up to the first empty one are.
        """
        for _round in range(1 if thrifty else _MOST_ROUNDS):
            wanted: list[tuple[Orbitals, int]] = []
            for sets in by_box(spectrum):
                count = self._needed(diagonaliser, sets, ceiling, thrifty)
                wanted += [(short, count) for short in sets if self._lacks(short.bands, count)]
            if not wanted:
                break
            threads, tasks = diagonaliser.threads(len(wanted)), {}
            for short, count in wanted:
                box, spin, kpoint, _ = short.problem
                arguments = (short.box, potentials[spin][box], kpoint, count, threads, short.rows)
                tasks[short.problem] = Lazy(self._converged, *arguments)
            solved = diagonaliser.run(tasks)
            sets = [solved.get(orbitals.problem, orbitals) for orbitals in spectrum.sets]
            spectrum = replace(spectrum, sets=sets).at(spectrum.mus.tolist())
        return spectrum

    def lowest(
        self, box: WaveBox, potential: WavePotential, kpoint: KPoint, count: int, threads: int
    ) -> tuple[Array, Array]:
        """The `count` lowest orbitals and their energies, from a fresh start.

        A start from a neighbouring k-point would lack any band of another symmetry that comes down.
        """
        orbitals, bands = self._converged(box, potential, kpoint, count, threads, None)
        if self.known(bands) < count:
            raise RunError(f"{count} bands did not converge at the k-point {list(kpoint)}")
        return orbitals[:count], bands.energies[:count]

    def _floors(self, bands: Bands) -> Array:
        """The lowest value to which each energy may yet fall."""
        return bands.energies - 2 * np.sqrt(bands.errors * self.scale)

    def _lacks(self, bands: Bands, count: int) -> bool:
        """Whether fewer than `count` bands are known, although the basis has more."""
        return self.known(bands) < min(count, len(bands.energies) if bands.complete else count)

    def _needed(
        self, diagonaliser: Diagonaliser, sets: list[Orbitals], ceiling: float, thrifty: bool
    ) -> int:
        """How many bands must be known in all the sets of one box."""
        present = max(orbitals.orbital_count for orbitals in sets)
        # To refine the long tail of hot electrons would take as long as the whole loop.
        occupation = _MOST_OCCUPATION if diagonaliser.smearing.is_hot else self.occupation
        least = min(filled_bands(diagonaliser, sets, occupation) + 1, present - 1)
        all_bands = [orbitals.bands for orbitals in sets]
        if all(bands.complete or self._floors(bands)[-1] >= ceiling for bands in all_bands):
            return max(self.below(sets, ceiling), least)
        return least if thrifty else max(_extrapolated(bands, ceiling) for bands in all_bands)

    def _converged(
        self,
        box: WaveBox,
        potential: WavePotential,
        kpoint: KPoint,
        count: int,
        threads: int,
        orbitals: Array | None,
    ) -> tuple[Array, Bands]:
        spare = max(_SPARE_BANDS, math.ceil(_SPARE_SHARE * count))
        unconverged: Array = np.ones(count)
        total = len(orbitals) if orbitals is not None and len(orbitals) > count else count + spare
        for attempt in range(_MOST_ATTEMPTS):
            total += spare if attempt > 1 else 0
            weights = np.pad(unconverged, (0, total - len(unconverged)))
            request = Request(kpoint, weights, math.sqrt(self.error) / 2, True, threads)
            orbitals, bands = solve_bands(box, potential, orbitals, request)
            unconverged = (bands.errors[:count] > self.error).astype(float)
            if not unconverged.any():
                break
        assert orbitals is not None
        return orbitals, bands


def filled_bands(
    diagonaliser: Diagonaliser, sets: Sequence[Orbitals], least: float = LEAST_OCCUPATION
) -> int:
    """The most bands, in any of these sets, that have an occupation above `least`."""
    return int(max(np.sum(diagonaliser.occupations(orbitals) > least) for orbitals in sets))


def _extrapolated(bands: Bands, ceiling: float) -> int:
    """How many bands would reach the ceiling, if the levels went on as in the upper third."""
    count, upper = len(bands.energies), bands.energies[2 * len(bands.energies) // 3 :]
    more = len(upper) * (ceiling - upper[-1]) / max(np.ptp(upper), 1e-9)
    return math.ceil(count * np.clip(1 + more / count, _LEAST_GROWTH, _MOST_GROWTH))
