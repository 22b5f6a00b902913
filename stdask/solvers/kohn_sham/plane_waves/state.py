"""The orbitals of an iteration, which stay on their workers as the start of the next."""

from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from stdask.orbitals.kpoints import KPoint
from stdask.parallel.lazy import Lazy, total
from stdask.solvers.kohn_sham.plane_waves.bands import Bands, band_sum
from stdask.solvers.kohn_sham.plane_waves.box import WaveBox
from stdask.solvers.kohn_sham.spectrum import FilledLevels, LevelSet, Weighting


class Eigenproblem(NamedTuple):
    """One spin at one k-point, in the box whose index is `box`."""

    box: int
    spin: int
    kpoint: KPoint
    multiplicity: float
    """The k-point's weight, times two without spin."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Orbitals(LevelSet):
    """One eigenproblem's orbitals, which stay on a worker, with their energies and weights."""

    problem: Eigenproblem
    box: WaveBox
    rows: Lazy
    bands: Bands

    def task(self, function: Callable[..., object], weighting: Weighting, *more: object) -> Lazy:
        """The call `function(box, rows, kpoint, weights, *more)`, on the orbitals' own worker."""
        weights = self.problem.multiplicity * weighting(self.excess)
        call = Lazy(function, self.box, self.rows, self.problem.kpoint, weights, *more)
        return call.beside(self.rows)


def by_box(
    spectrum: FilledLevels[Orbitals], spins: Container[int] = (0, 1)
) -> list[list[Orbitals]]:
    """For each box, its `Orbitals` of these spins. They follow one another in a spectrum."""
    groups = groupby(spectrum.sets, lambda orbitals: orbitals.problem.box)
    return [[orbitals for orbitals in sets if orbitals.spin in spins] for _, sets in groups]


def box_density(
    sets: Iterable[Orbitals], weighting: Weighting, oversampling: float | None, threads: int
) -> Lazy:
    """Σ weighting(ε − μ) |ψ|² over some sets of one box, on a mesh of that box."""
    return total([orbitals.task(band_sum, weighting, oversampling, threads) for orbitals in sets])
