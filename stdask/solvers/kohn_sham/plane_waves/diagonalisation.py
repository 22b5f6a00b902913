"""Solving all eigenproblems of an iteration, with as many bands and sweeps as its filling needs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.errors import RunError
from stdask.orbitals.occupations import Smearing
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.lazy import Lazy
from stdask.solvers.kohn_sham.filling import band_count
from stdask.solvers.kohn_sham.plane_waves.bands import Bands, Request, solve_bands
from stdask.solvers.kohn_sham.plane_waves.box import WaveBox
from stdask.solvers.kohn_sham.plane_waves.eigensolver import mean_error
from stdask.solvers.kohn_sham.plane_waves.hamiltonian import WavePotential
from stdask.solvers.kohn_sham.plane_waves.state import Eigenproblem, Orbitals
from stdask.solvers.kohn_sham.spectrum import FilledLevels
from stdask.system.filling import Filling

Solved = dict[Eigenproblem, Orbitals]
SLACK = 3.0
"""An error up to this many times its target passes."""
# Single precision serves down to these errors: in general, and with levels at a sharp Fermi edge.
_SINGLE, _SINGLE_AT_SHARP_EDGE = 1e-6, 1e-4
# How often a pass solves again for orbitals that miss their target.
_MOST_RETRIES = 2
# The factor by which bands are added: usually, and if the highest is more than half full.
_GROWTH, _FAST_GROWTH = 1.12, 1.5
# This share of the bands, at the top of the spectrum, must hold next to no charge.
_TOP_SHARE = 0.02
# In hot matter, the levels above the bands may hold this multiple of the orbitals' target error as
# a share of the electrons, which is about the loop's tolerance, and never more than the second.
_TAIL_PER_TARGET, _LARGEST_TAIL = 6.0, 1e-4
# Bands are added until that share is this many times smaller, but their number at most doubles.
_TAIL_MARGIN = 1.5
# A band counts for the error as if its smearing were this much wider, lest it be about to fill.
_CAUTION = 1.5
# A sweep advances the progress bar by 1 − exp(−rate) of what is left.
_PROGRESS_RATE = 1.5
# How much the error of a band counts before μ is known, if the band is likely to be empty.
_FIRST_EMPTY_WEIGHT = 0.02


@dataclass(frozen=True, eq=False)
class Diagonaliser:
    """The solver of all boxes' eigenproblems on the workers. `electrons` has a guess by box."""

    boxes: Sequence[WaveBox]
    electrons: Sequence[float]
    problems: Sequence[Eigenproblem]
    """The eigenproblems, in the order of their boxes."""
    smearing: Smearing
    watched: Smearing
    """A smearing at least as broad. The bands that it fills are converged, lest one be missed."""
    sharp_edge: bool
    """Whether the smearing is so narrow that it would magnify the rounding of the levels."""
    runner: Runner
    advance: Advance | None = None
    repeats: Sequence[float] = ()
    """How many times each box counts in N, if the boxes are only a sample."""

    def solve(
        self,
        potentials: Sequence[Sequence[Lazy]],
        earlier: FilledLevels[Orbitals] | None,
        target: float,
        filling: Filling,
    ) -> FilledLevels[Orbitals]:
        """The levels to the error `target`. `potentials` has a `WavePotential` by spin and box."""
        # As atoms move, the k-points' weights may change with their symmetry.
        known = {orbitals.problem[:3]: orbitals for orbitals in earlier.sets} if earlier else {}
        start = {problem: known[problem[:3]] for problem in self.problems if problem[:3] in known}
        counts = {problem: band_count(self.electrons[problem.box]) for problem in self.problems}
        counts |= {problem: orbitals.orbital_count for problem, orbitals in start.items()}
        if self.smearing.is_hot:  # A tighter target needs more bands, which spares a round.
            counts |= {
                problem: more
                for problem, orbitals in start.items()
                if (more := self._hot_bands(orbitals, target))
            }
        retries = 0

        def improved(spectrum: FilledLevels[Orbitals]) -> list[Orbitals] | None:
            """Add bands wherever they lack, or else solve again wherever the error is large."""
            nonlocal retries
            solved = {orbitals.problem: orbitals for orbitals in spectrum.sets}
            wanted = {
                problem: count
                for problem, orbitals in solved.items()
                if (count := self._more_bands(orbitals, target))
            }
            if not wanted and retries < _MOST_RETRIES:
                retries += 1
                wanted = {
                    problem: orbitals.orbital_count
                    for problem, orbitals in solved.items()
                    if self.error(orbitals) > SLACK * target
                }
            if not wanted:
                return None
            return list((solved | self._round(wanted, potentials, solved, target)).values())

        first = list(self._round(counts, potentials, start, target).values())
        return FilledLevels.with_enough_bands(first, improved, filling, self.smearing)

    def occupations(self, orbitals: Orbitals) -> Array:
        return self.smearing.occupation(orbitals.excess)

    def error(self, orbitals: Orbitals) -> float:
        """The orbitals' mean error, reduced if they hold less than one particle."""
        filled = self.occupations(orbitals)
        return mean_error(orbitals.bands.errors, filled) * math.sqrt(min(filled.sum(), 1))

    def threads(self, tasks: int | None = None) -> int:
        """The number of threads for each task, so that a few large tasks use all CPU cores."""
        return max(1, min(self.runner.threads, self.runner.cores // (tasks or len(self.problems))))

    def run(self, tasks: Mapping[Eigenproblem, Lazy]) -> Solved:
        """Run calls that give orbitals and `Bands`, each on its eigenproblem's own worker."""
        for index, problem in enumerate(self.problems):
            if problem in tasks:
                tasks[problem].home = (index + 0.5) / len(self.problems)
        rows, spectra = ([task[part] for task in tasks.values()] for part in (0, 1))
        bands = self.runner.run(*spectra, keep=rows, advance=self.advance)
        return dict(zip(tasks, map(self._orbitals, tasks, rows, bands), strict=True))

    def _orbitals(self, problem: Eigenproblem, rows: Lazy, bands: Bands) -> Orbitals:
        repeats = self.repeats[problem.box] if self.repeats else 1.0
        return Orbitals(
            spin=problem.spin,
            energies=bands.energies,
            weights=repeats * problem.multiplicity * bands.core_weights,
            orbital_count=len(bands.energies),
            kpoints=[problem.kpoint],
            problem=problem,
            box=self.boxes[problem.box],
            rows=rows,
            bands=bands,
        )

    def _round(
        self,
        wanted: Mapping[Eigenproblem, int],
        potentials: Sequence[Sequence[Lazy]],
        solved: Solved,
        target: float,
    ) -> Solved:
        """Solve for the `wanted` numbers of bands, starting from the orbitals `solved` so far."""
        tasks, threads = {}, self.threads(len(wanted))
        is_sensitive = self.sharp_edge and self._has_levels_at_mu(solved)
        single = target >= (_SINGLE_AT_SHARP_EDGE if is_sensitive else _SINGLE)
        report = self.advance if self.runner.in_process else None
        for problem, count in wanted.items():
            before, (box, spin, kpoint, _) = solved.get(problem), problem
            weights = self._weights(before, count, self.electrons[box])
            cell = before.box.cell if before else None
            request = Request(kpoint, weights, target, single, threads, cell)
            arguments = (self.boxes[box], potentials[spin][box], before and before.rows)
            tasks[problem] = Lazy(_solve_bands, *arguments, request, report, 1 / len(wanted))
        return self.run(tasks)

    def _has_levels_at_mu(self, solved: Solved) -> bool:
        """Whether any level may be partly filled, and so feel the rounding of its energy."""
        excesses = (np.abs(orbitals.excess).min() for orbitals in solved.values())
        return min(excesses, default=0.0) < self.smearing.tail

    def _weights(self, before: Orbitals | None, count: int, electrons: float) -> Array:
        """How much the error of each of `count` bands counts: about its occupation."""
        if before is None:
            return np.where(np.arange(count) < electrons / 2 + 1, 1, _FIRST_EMPTY_WEIGHT)
        weights = self.watched.occupation(before.excess / (1 if self.watched.is_hot else _CAUTION))
        weights[0] = 1
        return np.pad(weights, (0, count - len(weights)), "edge")

    def _more_bands(self, orbitals: Orbitals, target: float) -> int:
        """How many bands are needed in all, or zero if there are enough."""
        count = (self._hot_bands if self.smearing.is_hot else self._cold_bands)(orbitals, target)
        if count and orbitals.bands.complete:
            raise RunError(
                f"all {orbitals.orbital_count} plane waves of a k-point are occupied; raise "
                "method.cutoff or lower method.smearing"
            )
        return count

    def _cold_bands(self, orbitals: Orbitals, target: float) -> int:
        """`_more_bands` at a narrow Fermi edge: more, as long as the top ones hold any charge."""
        filled = self.occupations(orbitals)
        top = filled[-math.ceil(_TOP_SHARE * len(filled)) :]
        if top.sum() <= target / 10 * max(filled.sum(), 1):
            return 0
        return math.ceil((_FAST_GROWTH if top[-1] > 0.5 else _GROWTH) * len(filled)) + 2

    def _hot_bands(self, orbitals: Orbitals, target: float) -> int:
        """`_more_bands` for a tail exp(−ε/T), if the levels go on as in their upper half."""
        filled, count = self.occupations(orbitals), orbitals.orbital_count
        if filled[-1] > 0.5:  # The tail has not begun.
            return self._cold_bands(orbitals, target)
        upper, temperature = orbitals.energies[count // 2 :], self.smearing.width
        bands_per_kt = len(upper) * temperature / max(np.ptp(upper), temperature)
        allowed = min(_TAIL_PER_TARGET * target, _LARGEST_TAIL) * max(filled.sum(), 1)
        excess = filled[-1] * max(bands_per_kt, 1) / allowed
        if excess <= 1:
            return 0
        return count + min(math.ceil(bands_per_kt * math.log(_TAIL_MARGIN * excess)) + 2, count)


def _solve_bands(
    box: WaveBox,
    potential: WavePotential,
    earlier: Array | None,
    request: Request,
    advance: Advance | None,
    share: float,
) -> tuple[Array, Bands]:
    """`solve_bands`, advancing the progress bar by `share` in all."""
    if not advance:
        return solve_bands(box, potential, earlier, request)
    left = share

    def swept(fraction: float) -> None:
        """Advance by most of what is left, since the number of sweeps is not known."""
        nonlocal left
        step = -left * math.expm1(-_PROGRESS_RATE * fraction)
        left -= step
        advance(step)

    result = solve_bands(box, potential, earlier, request, swept)
    advance(left)
    return result
