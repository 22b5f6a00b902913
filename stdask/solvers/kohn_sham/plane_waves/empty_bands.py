"""Bands whose energies are to be reported. A pass converges only those that hold particles."""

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
from stdask.solvers.kohn_sham.plane_waves.box import Box
from stdask.solvers.kohn_sham.plane_waves.diagonalisation import Diagonaliser
from stdask.solvers.kohn_sham.plane_waves.state import Channel, Orbitals, OrbitalState

# Of `Bands.errors`, over the energy scale. A band whose neighbour at Δ is not among the orbitals
# errs by this over Δ, and never by more than its root. A fragment's levels only make a histogram.
_ERROR, _ERROR_IN_FRAGMENT = 2e-8, 1e-6
# A loop that ends above the default tolerance leaves errors that grow as its residual squared.
# Its levels may too, up to this error, and then only those of this occupation are refined.
_USUAL_RESIDUAL, _MOST_ERROR, _MOST_OCCUPATION = 1e-5, 1e-4, 1e-2
# Further bands shield the wanted ones, and pick up any state that the start has missed.
_SPARE_BANDS, _SPARE_SHARE = 4, 0.1
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 2.0
_MOST_ATTEMPTS, _MOST_ROUNDS = 6, 20


@dataclass(frozen=True)
class EmptyBands:
    """The judge of which levels are known."""

    error: float
    scale: float
    occupation: float
    """A level with more must be known."""

    @classmethod
    def of(cls, is_cut: bool, scale: float, residual: float = 0.0) -> "EmptyBands":
        slack = max(residual / _USUAL_RESIDUAL, 1) ** 2
        error = min(slack * (_ERROR_IN_FRAGMENT if is_cut else _ERROR), _MOST_ERROR)
        return cls(scale * error, scale, min(slack * LEAST_OCCUPATION, _MOST_OCCUPATION))

    def known(self, bands: Bands) -> int:
        """How many of the lowest are converged. The highest never is, unless the basis ends."""
        are_good = bands.errors[: None if bands.complete else -1] <= self.error
        return int(np.append(are_good, False).argmin())

    def top(self, bands: Bands) -> float:
        """Up to here, no level is missing."""
        if (count := self.known(bands)) == len(bands.energies):
            return math.inf
        return float(bands.energies[:count].max(initial=self._floors(bands)[count]))

    def below(self, channels: Sequence[Orbitals], ceiling: float) -> int:
        """How many bands may have a level below `ceiling`."""
        found = (np.flatnonzero(self._floors(one.bands) < ceiling) for one in channels)
        return max(int(some.max(initial=-1)) + 1 for some in found)

    def reaching(
        self,
        diagonaliser: Diagonaliser,
        potentials: Sequence[Sequence[Lazy]],
        state: OrbitalState,
        ceiling: float,
        thrifty: bool,
    ) -> OrbitalState:
        """With every level below `ceiling` known.

        If `thrifty`, and the bands do not reach so far, only those up to the first empty one.
        """
        found = dict(state.channels)
        for _ in range(1 if thrifty else _MOST_ROUNDS):
            wanted: dict[Channel, int] = {}
            for keys in state.by_box:
                count = self._needed(diagonaliser, [found[key] for key in keys], ceiling, thrifty)
                wanted |= {key: count for key in keys if self._lacks(found[key].bands, count)}
            if not wanted:
                break
            threads, tasks = diagonaliser.threads(len(wanted)), {}
            for key, count in wanted.items():
                arguments = (found[key].box, potentials[key.spin][key.box], key.kpoint, count)
                tasks[key] = Lazy(self._converged, *arguments, threads, found[key].rows)
            for key, one in diagonaliser.run(tasks).items():
                found[key] = replace(one, mu=found[key].mu)
        return OrbitalState(found)

    def lowest(
        self, box: Box, potential: Array, kpoint: KPoint, count: int, threads: int
    ) -> tuple[Array, Array]:
        """Orbitals and energies, from a fresh start.

        That of a neighbouring k-point would lack any band of another symmetry that comes down.
        """
        orbitals, bands = self._converged(box, potential, kpoint, count, threads, None)
        if self.known(bands) < count:
            raise RunError(f"{count} bands did not converge at the k-point {list(kpoint)}")
        return orbitals[:count], bands.energies[:count]

    def _floors(self, bands: Bands) -> Array:
        """How far each energy may yet fall."""
        return bands.energies - 2 * np.sqrt(bands.errors * self.scale)

    def _lacks(self, bands: Bands, count: int) -> bool:
        return self.known(bands) < min(count, len(bands.energies) if bands.complete else count)

    def _needed(
        self, diagonaliser: Diagonaliser, channels: list[Orbitals], ceiling: float, thrifty: bool
    ) -> int:
        present = max(len(one.excess) for one in channels)
        least = min(filled_bands(diagonaliser, channels, self.occupation) + 1, present - 1)
        if all(one.bands.complete or self._floors(one.bands)[-1] >= ceiling for one in channels):
            return max(self.below(channels, ceiling), least)
        return least if thrifty else max(_extrapolated(one.bands, ceiling) for one in channels)

    def _converged(
        self,
        box: Box,
        potential: Array,
        kpoint: KPoint,
        count: int,
        threads: int,
        orbitals: Array | None,
    ) -> tuple[Array, Bands]:
        spare = max(_SPARE_BANDS, math.ceil(_SPARE_SHARE * count))
        left: Array = np.ones(count)
        total = len(orbitals) if orbitals is not None and len(orbitals) > count else count + spare
        for attempt in range(_MOST_ATTEMPTS):
            total += spare if attempt > 1 else 0
            weights = np.pad(left, (0, total - len(left)))
            request = Request(kpoint, weights, math.sqrt(self.error) / 2, True, threads)
            orbitals, bands = solve_bands(box, potential, orbitals, request)
            if not (left := 1.0 * (bands.errors[:count] > self.error)).any():
                break
        assert orbitals is not None
        return orbitals, bands


def filled_bands(
    diagonaliser: Diagonaliser, channels: Sequence[Orbitals], least: float = LEAST_OCCUPATION
) -> int:
    """Those with more than this occupation in some channel."""
    return int(max(np.sum(diagonaliser.occupations(one) > least) for one in channels))


def _extrapolated(bands: Bands, ceiling: float) -> int:
    """How many would reach the ceiling, if the levels went on as in the upper third."""
    count, upper = len(bands.energies), bands.energies[2 * len(bands.energies) // 3 :]
    more = len(upper) * (ceiling - upper[-1]) / max(np.ptp(upper), 1e-9)
    return math.ceil(count * np.clip(1 + more / count, _LEAST_GROWTH, _MOST_GROWTH))
