"""The frames of a batch sorted by their cost, so that each kind gets groups of the right size."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from stdask.errors import InputError
from stdask.input.settings import Settings
from stdask.job.studies.batch.frames import Frame, settings_of_frames
from stdask.job.studies.batch.labelling import frame_setup
from stdask.job.studies.sharing import Sharing
from stdask.parallel.resources import Cores
from stdask.setup.setup import Setup

# Frames share a pile if their numbers of atoms are within about this factor.
_PILE_RATIO = 1.5


@dataclass(frozen=True, eq=False)
class Pile:
    """Frames of about the same size, in their order, and the set-up of the heaviest."""

    frames: Sequence[Frame]
    setup: Setup
    seconds: float
    """The time of that set-up on one core."""


@dataclass(frozen=True, eq=False)
class Shift:
    """Piles that are solved by the same groups."""

    piles: Sequence[Pile]
    sharing: Sharing


def piles_of(frames: Sequence[Frame], settings: Settings) -> list[Pile]:
    """The frames that could be read, by size. An input that none of them can use is refused."""
    by_size: defaultdict[tuple[int, bool], list[Frame]] = defaultdict(list)
    for frame in frames:
        if not frame.fault:
            size = round(math.log(max(1, len(frame.atoms)), _PILE_RATIO))
            by_size[size, bool(frame.atoms.pbc.any())].append(frame)
    faults = {frame.index: frame.fault for frame in frames if frame.fault}
    piles, hopeless, plain = [], [], settings_of_frames(settings)
    for members in by_size.values():
        if setup := _heaviest_setup(members, plain, faults):
            piles.append(Pile(members, setup, Sharing.on_all(setup, 1, Cores(1)).seconds))
        else:
            hopeless += members
    if not piles:
        others = "; no other frame can be used either" if len(frames) > 1 else ""
        raise settings.fault(f"{frames[0].source}: {faults[0]}{others}")
    piles.sort(key=lambda pile: -pile.seconds)
    return [*piles[:-1], replace(piles[-1], frames=[*hopeless, *piles[-1].frames])]


def _heaviest_setup(
    frames: list[Frame], settings: Settings, faults: dict[int, str]
) -> Setup | None:
    """The set-up of the usable frame with the most electrons. Others' `faults` are noted."""
    for frame in sorted(frames, key=lambda frame: -frame.atoms.numbers.sum()):
        try:
            return frame_setup(settings, frame.atoms)
        except InputError as error:
            faults[frame.index] = str(error)
    return None


def shifts_of(piles: Sequence[Pile], cores: Cores) -> Iterator[Shift]:
    """A shift for each pile that needs groups of several cores, and then one for all the rest."""
    for number, pile in enumerate(piles):
        rest = piles[number:]
        count = sum(len(other.frames) for other in rest)
        # The rest takes as long as this many frames of the present pile.
        worth = sum(len(other.frames) * other.seconds for other in rest) / pile.seconds
        sharing = Sharing.of(pile.setup, math.ceil(worth), math.ceil(worth), cores)
        if sharing.cores == 1:
            most = Sharing.of(pile.setup, count, count, cores)
            yield Shift(
                rest, replace(most, seconds=sharing.seconds) if most.cores == 1 else sharing
            )
            return
        yield Shift([pile], Sharing.of(pile.setup, len(pile.frames), len(pile.frames), cores))
