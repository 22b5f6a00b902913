"""The rounds of a comparison: each is shared among the groups, or taken from the log."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from stdask.errors import RunError
from stdask.job.diagnosis.revision import Revision
from stdask.job.small_system import converge
from stdask.job.studies.dealer import Dealer, dealer_for
from stdask.job.studies.ledger import Ledger
from stdask.job.studies.placement import PlacedOrder, Placement
from stdask.job.studies.sharing import Outline, Sharing
from stdask.setup.physics import physics
from stdask.setup.setup import Setup
from stdask.solvers.interface import Workshop
from stdask.storage.answer_log import LogKey
from stdask.storage.answers import Answer

# The log keeps each lane's last answer from before a revision under this round.
_SUPERSEDED = -1


class Solve:
    """Solves one round of structures at each call, or finds their answers in the log."""

    def __init__(self, base: Setup, outline: Outline, noun: str, ledger: Ledger, crews: ExitStack):
        self._base, self._outline, self._noun = base, outline, noun
        self._ledger, self._crews = ledger, crews
        self._dealer: Dealer | None = None
        self._dealt_source, self._dealt_width = "", 0
        self.superseded = {a.index: a for a in ledger.log if a.round == _SUPERSEDED}
        """By lane, its last answer before the latest revision, unless that changed the box."""
        self._latest = dict(self.superseded)
        self._sizes: list[int] = []
        """The number of structures in each round so far."""

    def __call__(self, placements: Sequence[Placement], on: Setup | None = None) -> list[Answer]:
        """The converged answers, in order. The structures are `on` that set-up, or the base."""
        setup, ledger, number = on or self._base, self._ledger, len(self._sizes)
        source = _checksum(setup)
        orders = [
            PlacedOrder(Answer(index=index, round=number, lane=place.lane, source=source), place)
            for index, place in enumerate(placements)
        ]
        keys = [LogKey(number, index) for index in range(len(orders))]
        logged = {a.index for a in ledger.log.read(keys) if orders[a.index].is_met_by(a)}
        ledger.progress["round"] = number
        ledger.begin_round(len(logged), len(orders))
        if pending := [order for order in orders if order.blank.index not in logged]:
            dealer = self._dealer_for(setup, source, len(orders))
            keep = partial(self._keep, placements)
            if all(place.lane is not None for place in placements):
                dealer.deal_lanes(pending, keep)
            else:
                dealer.deal([pending], keep)
        answers = list(ledger.log.read(keys))
        self._sizes.append(len(answers))
        self._latest |= {answer.lane: answer for answer in answers if answer.lane is not None}
        return answers

    def remark(self, line: str) -> None:
        """Show a line on the screen, and in `stdask info` while the study is under way."""
        self._ledger.progress["remark"] = line
        self._ledger.observer.remarked(line)

    def answers(self) -> list[Answer]:
        """The answers of all rounds so far. The log may have others, from an earlier run."""
        keys = (LogKey(number, i) for number, size in enumerate(self._sizes) for i in range(size))
        return list(self._ledger.log.read(keys))

    def supersede(self, revision: Revision) -> None:
        """Begin the log anew for a revised set-up, with only the last answer of each lane."""
        self._ledger.observer.revised(revision.cause)
        latest = {} if "system.boundary" in revision.keys else self._latest
        kept = (replace(answer, round=_SUPERSEDED, index=lane) for lane, answer in latest.items())
        self._ledger.restart({**self._ledger.revisions, **revision.keys}, kept)

    def _keep(self, placements: Sequence[Placement], answers: list[Answer]) -> None:
        self._ledger.keep([answer for answer in answers if answer.converged])
        for answer in (answer for answer in answers if not answer.converged):
            number = answer.index if answer.lane is None else answer.lane
            name = placements[answer.index].name or f"{self._noun} {number}"
            raise RunError(f"{name}: {answer.fault}. Then continue with --resume")

    def _dealer_for(self, setup: Setup, source: str, width: int) -> Dealer:
        """The groups of the last round, with their warm starts, or else new ones that suit."""
        if self._dealer and self._dealt_source == source and width <= self._dealt_width:
            return self._dealer
        self._crews.close()
        outline, executor, observer = self._outline, self._ledger.executor, self._ledger.observer
        self._dealt_source, self._dealt_width = source, width
        typical = outline.typical or setup
        is_usual = width > 1 and typical.atom_count == setup.atom_count
        total = outline.total if is_usual else width
        sharing = Sharing.of(typical if is_usual else setup, width, total, executor.resources)
        setup = replace(setup, revisions=self._ledger.revisions)
        observer.shared(setup, sharing, executor)
        workshop = Workshop(converge, executor, observer.began, observer.advanced)
        common = replace(setup, method=setup.method.prepared(workshop))
        self._dealer = self._crews.enter_context(dealer_for(sharing, common, executor))
        return self._dealer


def _checksum(setup: Setup) -> str:
    return hashlib.sha256(json.dumps(physics(setup), sort_keys=True).encode()).hexdigest()[:16]
