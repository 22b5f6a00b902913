"""Several structures of a study, relaxed side by side with one step of each in a round."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stdask.input.relax import RelaxSettings
from stdask.job.stepping.optimiser import Optimiser
from stdask.job.studies.placement import Placement
from stdask.setup.setup import Setup
from stdask.storage.answers import Answer
from stdask.storage.steps import Geometry, Step


class Relaxation(NamedTuple):
    """The last answer for each structure, and how far the relaxation has come."""

    answers: list[Answer]
    max_force: float
    is_done: bool


def optimiser_for(setup: Setup, relax: RelaxSettings, table: str) -> Optimiser:
    """The optimiser of a relaxation with these settings. Refusals name the keys of `table`."""
    settings = setup.settings.model_copy(update={"relax": relax})
    return Optimiser.of(replace(setup, settings=settings), table)


def relax_together(
    optimiser: Optimiser,
    starts: Sequence[Placement],
    solve: Callable[[list[Placement]], list[Answer]],
) -> Iterator[Relaxation]:
    """Yield after each round, until all are relaxed. A relaxed structure is not solved again."""
    pending = dict(enumerate(starts))
    optimisers, answers = [optimiser] * len(starts), {}
    while pending:
        for index, answer in zip(list(pending), solve(list(pending.values())), strict=True):
            answers[index] = answer
            optimisers[index] = optimisers[index].after(_step(optimiser, answer))
            placement = pending.pop(index)
            if following := optimisers[index].following():
                cell = following.cell if optimiser.settings.cell else None
                pending[index] = replace(placement, positions=following.positions, cell=cell)
        max_force = max(each.recent[-1].max_force for each in optimisers)
        yield Relaxation(list(answers.values()), max_force, is_done=not pending)


def _step(optimiser: Optimiser, answer: Answer) -> Step:
    assert answer.forces is not None
    geometry = Geometry(answer.positions, answer.cell, renewed=False)
    stress = np.zeros((3, 3)) if answer.stress is None else answer.stress
    return Step(
        answer.positions,
        answer.cell,
        renewed=False,
        energy=answer.energy,
        entropy_term=answer.entropy_term,
        forces=answer.forces,
        stress=stress,
        max_force=optimiser.max_force(geometry, answer.forces),
        max_stress=optimiser.max_stress(geometry, answer.forces, stress),
        iterations=answer.iterations,
        seconds=answer.seconds,
    )
