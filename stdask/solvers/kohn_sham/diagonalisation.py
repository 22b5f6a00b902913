"""Solving every channel of a pass, with as many bands and sweeps as its filling calls for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stdask.arrays import Array
from stdask.errors import RunError
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.solvers.kohn_sham.bands import Bands, Request, solve_bands
from stdask.solvers.kohn_sham.box import Box
from stdask.solvers.kohn_sham.cost import band_count
from stdask.solvers.kohn_sham.eigensolver import mean_error
from stdask.solvers.kohn_sham.occupations import Smearing
from stdask.solvers.kohn_sham.state import Channel, Orbitals

Channels = dict[Channel, Orbitals]
SLACK = 3.0
"""An error up to this many times its target passes."""
_MOST_RETRIES, _MOST_ROUNDS = 2, 40
_GROWTH, _FAST_GROWTH = 1.12, 1.5
# The top of the spectrum is this share of the bands. It must hold next to no charge.
_TOP_SHARE = 0.02
# A band counts for the error as if its smearing were this much wider, lest it be about to fill.
_CAUTION = 1.5
_FIRST_EMPTY_WEIGHT = 0.02


@dataclass(frozen=True, eq=False)
class Diagonaliser:
    """The boxes, each with a guess at its electrons, and the workers that solve them."""

    boxes: Sequence[Box]
    electrons: Sequence[float]
    channels: Sequence[Channel]
    smearing: Smearing
    runner: Runner
    advance: Advance | None = None

    def solve(
        self,
        potentials: Sequence[Sequence[Lazy]],
        earlier: Channels,
        target: float,
        fill: Callable[[Channels], Sequence[float]],
    ) -> Channels:
        """`potentials` are by spin and box, and `fill` gives each spin's chemical potential."""
        found = {one: earlier[one] for one in self.channels if one in earlier}
        wanted = {
            one: len(found[one].bands.energies)
            if one in found
            else band_count(self.electrons[one.box])
            for one in self.channels
        }
        retries = 0
        for _ in range(_MOST_ROUNDS):
            found |= self._round(wanted, potentials, found, target)
            mus = fill(found)
            found = {one: replace(found[one], mu=mus[one.spin]) for one in self.channels}
            wanted = {
                one: count for one in found if (count := self._more_bands(found[one], target))
            }
            if not wanted and retries < _MOST_RETRIES:
                retries += 1
                rough = (one for one in found if self.error(found[one]) > SLACK * target)
                wanted = {one: len(found[one].bands.energies) for one in rough}
            if not wanted:
                return found
        raise RunError("the highest bands stay occupied however many are added; lower the smearing")

    def occupations(self, orbitals: Orbitals) -> Array:
        return self.smearing.occupation(orbitals.bands.energies - orbitals.mu)

    def error(self, orbitals: Orbitals) -> float:
        """A channel that holds less than one particle counts for that much less."""
        filled = self.occupations(orbitals)
        return mean_error(orbitals.bands.errors, filled) * math.sqrt(min(filled.sum(), 1))

    def threads(self, tasks: int) -> int:
        """Of each task, so that a few large ones use all cores."""
        return max(1, min(self.runner.threads, self.runner.cores // tasks))

    def _round(
        self,
        wanted: dict[Channel, int],
        potentials: Sequence[Sequence[Lazy]],
        found: Channels,
        target: float,
    ) -> Channels:
        tasks, threads = [], self.threads(len(wanted))
        homes = {one: (index + 0.5) / len(self.channels) for index, one in enumerate(self.channels)}
        report = self.advance if self.runner.in_process else None
        for one, count in wanted.items():
            before = found.get(one)
            weights = self._weights(before, count, self.electrons[one.box])
            request = Request(one.kpoint, weights, target, threads, before.cell if before else None)
            arguments = (self.boxes[one.box], potentials[one.spin][one.box], before and before.rows)
            tasks.append(Lazy(_solve_bands, *arguments, request, report, 1 / len(wanted)))
            tasks[-1].home = homes[one]
        rows = Field(Layout.regular((len(tasks),), (1,)), [task[0] for task in tasks])
        spectra = self.runner.run(*(task[1] for task in tasks), keep=[rows], advance=self.advance)
        return {
            one: Orbitals(block, bands, self.boxes[one.box].cell)
            for one, block, bands in zip(wanted, rows.blocks, spectra, strict=True)
        }

    def _weights(self, before: Orbitals | None, count: int, electrons: float) -> Array:
        if before is None:
            return np.where(np.arange(count) < electrons / 2 + 1, 1, _FIRST_EMPTY_WEIGHT)
        weights = self.smearing.occupation((before.bands.energies - before.mu) / _CAUTION)
        weights[0] = 1
        return np.pad(weights, (0, count - len(weights)), "edge")

    def _more_bands(self, orbitals: Orbitals, target: float) -> int:
        """How many are needed in all, or zero if there are enough."""
        filled = self.occupations(orbitals)
        top = filled[-math.ceil(_TOP_SHARE * len(filled)) :]
        if top.sum() <= target / 10 * max(filled.sum(), 1):
            return 0
        if orbitals.bands.complete:
            raise RunError(
                f"all {len(filled)} plane waves of a k-point are occupied; raise method.cutoff or "
                "lower method.smearing"
            )
        return math.ceil((_FAST_GROWTH if top[-1] > 0.5 else _GROWTH) * len(filled)) + 2


def _solve_bands(
    box: Box,
    potential: Array,
    earlier: Array | None,
    request: Request,
    advance: Advance | None,
    share: float,
) -> tuple[Array, Bands]:
    result = solve_bands(box, potential, earlier, request)
    if advance:
        advance(share)
    return result
