"""The rounds that find a path: relax the ends, let the band descend, and step off any ridge."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np
from ase.units import Bohr, Hartree

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.neb import USUAL_FORCE, NebSettings
from stdask.input.relax import RelaxSettings
from stdask.job.stepping.optimiser import Optimiser, longest_row
from stdask.job.studies.neb.band import LEAST_HUMP, Band, BandState, descend, with_moves
from stdask.job.studies.neb.first_path import first_path
from stdask.job.studies.neb.frames import SAME_PLACE
from stdask.job.studies.neb.freedom import ImageFreedom
from stdask.job.studies.neb.ridge import off_the_ridge
from stdask.job.studies.placement import Placement
from stdask.job.studies.relaxing import relax_together
from stdask.job.studies.rounds import Solve
from stdask.storage.answers import Answer

# A climbing image's slope must fall below this share of the limit on the forces. On a broad top,
# the limit alone would leave the barrier too low by 0.01 eV or more.
_SLOPE_SHARE = 0.3
# The ends are relaxed to this share of the band's limit on the forces: 0.03 eV/Å by default. After
# so many steps the limit itself will do, since the forces may be too noisy for less.
_END_SHARE, _PATIENCE = 0.6, 50
# In soft matter the usual limit leaves a low barrier much too high. So the band takes up to so many
# further rounds, until its top could gain only this share of the barrier even in the softest bonds,
# whose curvature is taken as 0.5 eV/Å².
_FURTHER_ROUNDS, _GAIN_SHARE, _SOFT = 10, 0.03, 0.5 * Bohr**2 / Hartree


@dataclass(eq=False)
class Search:
    """One search for the path. Each image is a lane, and keeps its warm start."""

    settings: NebSettings
    freedom: ImageFreedom
    optimiser: Optimiser
    """The optimiser of the ends."""
    moments: list[Array | None]
    """The magnetic moments that each image starts from."""
    solve: Solve
    answers: dict[int, Answer] = field(default_factory=dict)
    """The last answer of each image, by its number."""
    steps: int = 0
    """The number of rounds in which the band was solved."""
    sidesteps: int = 0
    """How often the band has stepped off a ridge."""
    ends_are_relaxed: bool = False

    def run(self, frames: Array) -> BandState:
        """The last band, from the given `frames`. The limit on the steps may have ended it.

        A tight limit on the forces comes into play only after the usual one is met. The rounds then
        begin alike for any limit, and a resume with another one loses none of them.
        """
        if len(earlier := self.solve.superseded) == len(self.moments):
            frames = np.array([earlier[number].positions for number in range(len(earlier))])
        wanted = self.settings.max_force
        rough = max(wanted, USUAL_FORCE)
        descent = self._descended(self._between_relaxed_ends(frames, USUAL_FORCE), rough)
        descent = self._off_ridges(descent, rough)
        if self.has_converged(descent, rough) and wanted < rough:
            images = self._between_relaxed_ends(descent.band.positions, wanted)
            return self._descended(images, wanted)
        return descent

    def has_converged(self, descent: BandState, limit: float) -> bool:
        slopes = (descent.band.slope_at(image, self.freedom) for image in descent.band.climbers)
        is_at_top = max(slopes, default=0.0) < _SLOPE_SHARE * limit
        return self.ends_are_relaxed and descent.max_force < limit and is_at_top

    def _between_relaxed_ends(self, frames: Array, limit: float) -> Array:
        """All images, once the ends are relaxed for a band with this limit on its forces."""
        last, relax = len(self.moments) - 1, RelaxSettings(max_force=_END_SHARE * limit)
        starts = [self._placement(0, frames[0]), self._placement(last, frames[-1])]
        rounds = relax_together(replace(self.optimiser, settings=relax), starts, self.solve)
        for step, relaxation in enumerate(islice(rounds, self.settings.max_steps)):
            self.solve.remark(f"ends, step {step}: {_spelt_force(relaxation.max_force)}")
            will_do = step >= _PATIENCE and relaxation.max_force < self.settings.max_force
            self.ends_are_relaxed = relaxation.is_done or will_do
            if self.ends_are_relaxed:
                break
        self.answers[0], self.answers[last] = relaxation.answers
        ends = np.array([answer.positions for answer in relaxation.answers])
        if longest_row(self.freedom.aligned(ends[1], ends[0]) - ends[0]) < SAME_PLACE:
            raise InputError(
                "neb: both ends relax into the same structure, so there is no path between them; "
                "one of them is no minimum of the energy"
            )
        shares = np.linspace([1, 0], [0, 1], len(frames))
        moves = np.tensordot(shares, ends - frames[[0, -1]], axes=1)
        frames = with_moves(frames, moves[1:-1], self.freedom)
        frames[[0, -1]] = ends
        return first_path(frames, last - 1, self.freedom)

    def _descended(self, images: Array, limit: float) -> BandState:
        further = 0 if limit > USUAL_FORCE else _FURTHER_ROUNDS
        for descent in descend(images, self._solved, self.freedom, climbs=True):
            rise = (descent.band.energies.max() - descent.band.energies[0]) * Hartree
            force = _spelt_force(descent.max_force)
            self.solve.remark(f"band, step {self.steps}: {force}, top at {rise:.4f} eV")
            self.steps += 1
            is_over = self.steps >= self.settings.max_steps or not self.ends_are_relaxed
            is_met = self.has_converged(descent, limit)
            if is_over or (is_met and not (further and self._may_sink(descent.band))):
                break
            further -= is_met
        return descent

    def _may_sink(self, band: Band) -> bool:
        """Whether the forces on the top image could still lower the barrier by a notable share."""
        top = band.energies.argmax()
        forces = self.freedom.free_part(band.positions[top], band.forces[top])
        barrier = band.energies[top] - band.energies[0]
        return band.has_barrier and bool(np.sum(forces**2) / (2 * _SOFT) > _GAIN_SHARE * barrier)

    def _off_ridges(self, descent: BandState, limit: float) -> BandState:
        """The same band, or if its top lies on a ridge, a lower one beside it."""
        while self.has_converged(descent, limit) and (band := descent.band).has_barrier:
            top = 1 + int(band.energies[1:-1].argmax())
            self.solve.remark(f"testing whether image {top} lies on a ridge")
            images = off_the_ridge(band, top, self.freedom, partial(self._probe, top))
            if images is None:
                break
            self.solve.remark("it does; looking for a lower path beside it")
            answers, beside = dict(self.answers), self._descended(images, limit)
            is_lower = beside.band.energies.max() < band.energies.max() - LEAST_HUMP
            if self.has_converged(beside, limit) and not is_lower:
                self.solve.remark("the path beside it is no lower; keeping the first")
                self.answers = answers
                break
            descent, self.sidesteps = beside, self.sidesteps + 1
        return descent

    def _solved(self, images: Array) -> Band:
        inner = range(1, len(images) - 1)
        answers = self.solve([self._placement(number, images[number]) for number in inner])
        self.answers |= dict(zip(inner, answers, strict=True))
        return Band.of([self.answers[number] for number in range(len(images))])

    def _probe(self, number: int, positions: Array) -> Array:
        [answer] = self.solve([self._placement(number, positions)])
        assert answer.forces is not None
        return answer.forces

    def _placement(self, number: int, positions: Array) -> Placement:
        return Placement(positions, lane=number, moments=self.moments[number])


def _spelt_force(force: float) -> str:
    return f"largest force {force * Hartree / Bohr:.4f} eV/A"
