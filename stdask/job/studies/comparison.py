"""Studies that take differences between structures: a path, displaced atoms, or volumes.

All structures are one set-up with its atoms moved, and so have the same k-points, grid, box, basis,
smearing and spin. If any of them calls for the revision of a default, the study starts again with
it. A resume repeats the study too, with the answers taken from the log.
"""

import hashlib
import json
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from stdask.errors import InputError, RunError
from stdask.input.settings import Settings
from stdask.job.calculation import Calculation
from stdask.job.describe import atom_variables
from stdask.job.diagnosis.low_spin import lower_spin
from stdask.job.diagnosis.revision import Revision, revise
from stdask.job.interface import Job, require_one_structure
from stdask.job.journal import Mode
from stdask.job.planning.plan import Forecast, check_fits
from stdask.job.run import Observer
from stdask.job.small_system import converge
from stdask.job.stepping.warm_start import WarmStart
from stdask.job.studies.bench import Bench, Placement, Revised, Solved
from stdask.job.studies.dealer import Dealer, dealer_for
from stdask.job.studies.ledger import (
    Ledger,
    StudyObserver,
    check_study_output,
    gist,
    open_ledger,
    study_physics,
)
from stdask.job.studies.sharing import Outline, Sharing
from stdask.parallel.executor import Executor
from stdask.parallel.resources import Cores
from stdask.scf.state import Iteration
from stdask.setup.moving import MovingSetup
from stdask.setup.physics import physics, summary
from stdask.setup.resolve import open_among, resolve
from stdask.setup.setup import Setup
from stdask.signals import stop_signals
from stdask.solvers.interface import Workshop
from stdask.storage.answer_log import LogKey
from stdask.storage.answers import ATOM_BYTES, Answer, answer_variables
from stdask.storage.output import Output
from stdask.storage.result import JOB, REVISIONS, Contents, open_unchecked
from stdask.words import counted

# The log keeps each lane's last answer from before a revision under this round.
_SUPERSEDED = -1
# A logged answer serves for a structure that is within so many bohr of its own.
_SAME_PLACE = 1e-8
# With spin, a structure starts from another lane's solution only within so many bohr of it. From
# farther away, the magnetic state could depend on which group has solved what.
_SAME_MAGNET = 0.2
_METAL = "method.metal"

Measure = Callable[[Calculation, Iteration], dict[str, Any]]


class Comparison(ABC):
    """The physics of such a study. The same answers must always lead to the same rounds."""

    name: ClassVar[str]
    noun: ClassVar[str] = "structure"
    """What messages call one of its structures."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def base(self, settings: Settings) -> Setup:
        """The set-up whose atoms are moved, for the input with all revisions so far."""
        return resolve(settings)

    def physics(self, base: Setup) -> dict[str, str]:
        """The study's own keys that a resume must not change, as text."""
        return {}

    @abstractmethod
    def outline(self, base: Setup) -> Outline: ...

    @abstractmethod
    def compute(self, base: Setup, solve: "Solve") -> Contents:
        """Solve any number of rounds, and return the result, with `converged` as an attribute."""

    @staticmethod
    def measure(calculation: Calculation, last: Iteration) -> dict[str, Any]:
        """What `Answer.measured` is to hold of a converged structure, as JSON."""
        return {}


class Solve:
    """Solves one round of structures at each call, or finds their answers in the log."""

    def __init__(self, comparison: Comparison, base: Setup, ledger: Ledger, crews: ExitStack):
        self._comparison, self._base, self._ledger, self._crews = comparison, base, ledger, crews
        self._outline = comparison.outline(base)
        self._dealer: Dealer | None = None
        self._dealt_source, self._dealt_width = "", 0
        self.superseded = {a.index: a for a in ledger.log if a.round == _SUPERSEDED}
        """By lane, its last answer before the latest revision, unless that changed the box."""
        self.latest = dict(self.superseded)
        self.sizes: list[int] = []
        """The number of structures in each round so far."""

    def __call__(self, placements: Sequence[Placement], on: Setup | None = None) -> list[Answer]:
        """The converged answers, in order. The structures are `on` that set-up, or the base."""
        setup, ledger, number = on or self._base, self._ledger, len(self.sizes)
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
            dealer, keep = self._dealer_for(setup, len(orders)), partial(self._keep, placements)
            if all(place.lane is not None for place in placements):
                dealer.deal_lanes(pending, keep)
            else:
                dealer.deal([pending], keep)
        answers = list(ledger.log.read(keys))
        self.sizes.append(len(answers))
        self.latest |= {answer.lane: answer for answer in answers if answer.lane is not None}
        return answers

    def remark(self, line: str) -> None:
        """Show a line on the screen, and in `stdask info` while the study is under way."""
        self._ledger.progress["remark"] = line
        self._ledger.observer.remarked(line)

    def _keep(self, placements: Sequence[Placement], answers: list[Answer]) -> None:
        self._ledger.keep([answer for answer in answers if answer.converged])
        for answer in (answer for answer in answers if not answer.converged):
            number = answer.index if answer.lane is None else answer.lane
            name = placements[answer.index].name or f"{self._comparison.noun} {number}"
            raise RunError(f"{name}: {answer.fault}. Then continue with --resume")

    def _dealer_for(self, setup: Setup, width: int) -> Dealer:
        """The groups of the last round, with their warm starts, or else new ones that suit."""
        if self._dealer and self._dealt_source == _checksum(setup) and width <= self._dealt_width:
            return self._dealer
        self._crews.close()
        outline, executor, observer = self._outline, self._ledger.executor, self._ledger.observer
        self._dealt_source, self._dealt_width = _checksum(setup), width
        typical = outline.typical or setup
        is_usual = width > 1 and typical.atom_count == setup.atom_count
        total = outline.total if is_usual else width
        sharing = Sharing.of(typical if is_usual else setup, width, total, executor.resources)
        setup = replace(setup, revisions=self._ledger.revisions)
        observer.shared(setup, sharing, executor)
        workshop = Workshop(converge, executor, observer.began, observer.advanced)
        common = Common(
            replace(setup, method=setup.method.prepared(workshop)), self._comparison.measure
        )
        self._dealer = self._crews.enter_context(dealer_for(sharing, common, executor))
        return self._dealer


@dataclass(frozen=True, eq=False)
class Common:
    """What all structures of a round share."""

    setup: Setup
    measure: Measure


@dataclass(frozen=True, eq=False)
class PlacedOrder:
    """One structure of a round, as the group that solves it gets it."""

    blank: Answer
    place: Placement

    def is_met_by(self, answer: Answer) -> bool:
        place = self.place
        if answer.source != self.blank.source or answer.positions.shape != place.positions.shape:
            return False
        misses = [answer.positions - place.positions]
        misses += [] if place.cell is None else [answer.cell - place.cell]
        return all(np.abs(miss).max() < _SAME_PLACE for miss in misses)

    def answer(self, bench: Bench) -> Answer:
        base: Setup = bench.common.setup
        setup, is_first = self.place.applied_to(base), self.blank.round == self.blank.index == 0
        if setup.given and (setup.revisions or {}).get(_METAL) is False:
            # The first structure has shown a gap, but this one may still be a metal.
            setup = replace(setup, given=setup.given.with_keys({_METAL: None}))
        warm, reviser = self._warm_start(bench, setup), partial(_shared_revision, is_first)
        run = bench.run_for(setup, warm, reviser)
        bench.recent.pop(self.place.lane, None)  # Old orbitals need not outlive the first pass.
        is_warm, warm = run.start is not None, WarmStart(warm.earlier)
        solved = Solved.of(run)
        if is_warm and not solved.last.record.converged:
            del solved
            warm = WarmStart()
            solved = Solved.of(bench.run_for(setup, warm, reviser))
        answer = solved.answer(self.blank)
        if not answer.converged:
            return answer
        bench.remember(self.place.lane, warm, solved)
        return replace(
            answer,
            warnings=answer.warnings + MovingSetup(setup, base, base).doubts(),
            measured=bench.common.measure(solved.calculation, solved.last),
        )

    def _warm_start(self, bench: Bench, setup: Setup) -> WarmStart:
        """That of the structure's lane, or else of what the group has solved last."""
        lane = self.place.lane
        if lane is not None and lane in bench.recent:
            return bench.recent[lane].warm
        if not bench.recent:
            return WarmStart()
        last = next(reversed(bench.recent.values()))
        if setup.fermions.spin and not _is_same_magnet(setup, last.setup):
            return WarmStart()
        return last.warm if lane is None else replace(last.warm, earlier=last.warm.earlier[-1:])


def _is_same_magnet(setup: Setup, other: Setup) -> bool:
    assert setup.ions and other.ions and setup.moments is not None and other.moments is not None
    is_near = np.abs(setup.ions.positions - other.ions.positions).max() < _SAME_MAGNET
    is_alike = np.array_equal(setup.moments, other.moments)
    return bool(is_near and is_alike and np.array_equal(setup.grid.cell, other.grid.cell))


def _shared_revision(is_first: bool, calculation: Calculation, last: Iteration) -> Revision | None:
    """The revision that one structure asks of all.

    A metal's k-points also serve a gap, but not the other way round. So only the first structure
    may give them up, and only once. It alone tries a lower spin, too.
    """
    made = calculation.setup.revisions or {}

    def allows(revision: Revision) -> bool:
        if revision.keys.get(_METAL) is False:
            return is_first and made.get(_METAL) is None
        return any(made.get(key) != value for key, value in revision.keys.items())

    if change := revise(calculation, last, allows):
        return change[0]
    may_retry = is_first and last.record.converged
    lower = lower_spin(calculation, last, Observer().remarked) if may_retry else None
    return lower[0] if lower and allows(lower[0]) else None


def _checksum(setup: Setup) -> str:
    return hashlib.sha256(json.dumps(physics(setup), sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True, eq=False)
class ComparisonJob(Job):
    """The job of a `Comparison`. Its `setup` is the base before any revision."""

    comparison: Comparison
    outline: Outline
    physics: dict[str, str]
    study: ClassVar[type[Comparison]]
    silent = StudyObserver

    @classmethod
    def of(cls, settings: Settings, output: Output | None, mode: Mode) -> Self:
        require_one_structure(settings)
        if settings.system.structure is None:
            raise settings.fault(f"`stdask {cls.study.name}` moves atoms; give system.structure")
        texts, comparison = study_physics(cls.study.name, settings), cls.study(settings)
        base = comparison.base(settings)
        texts |= physics(base) | comparison.physics(base)
        return cls(base, comparison, comparison.outline(base), texts)

    def checked(self, output: Output, mode: Mode) -> Self:
        check_study_output(output, mode, self.setup, self.physics)
        return self

    @property
    def typical(self) -> Setup:
        return self.outline.typical or self.setup

    @property
    def side_by_side(self) -> int:
        return self.outline.width

    def forecast(self, cores: Cores, distributed: bool = False) -> Forecast:
        outline = self.outline
        sharing = Sharing.of(self.typical, outline.width, outline.total, cores)
        iterations = counted(sharing.plan.work.iterations, "iteration")
        assumption = f"for {counted(outline.total, 'structure')} of {iterations}"
        return Forecast(sharing.plan, sharing.seconds, assumption, sharing.groups)

    def check_fits(self, cores: Cores) -> None:
        check_fits(self.typical, cores)

    @property
    def output_size(self) -> int:
        return ATOM_BYTES * self.outline.total * self.typical.atom_count

    @property
    def disk_size(self) -> int:
        return 4 * self.output_size  # The log is text, and takes about three times as much.

    def compute(self, output: Output, mode: Mode, executor: Executor, observer: Any) -> bool:
        self.check_fits(executor.resources)
        settings = self.comparison.settings.as_json()
        facts = {JOB: self.study.name, "physics": self.physics, "input": settings}
        with stop_signals(), output.claim() as lock:
            self.checked(output, mode)
            with open_ledger(output, mode, lock, facts, executor, observer) as ledger:
                result, answers = self._until_unrevised(ledger)
                result |= Contents({}, facts)
                has_result = mode is Mode.RESUME and not ledger.solved and output.exists()
                if has_result and _is_stored(output, result):
                    ledger.close()
                    return False
                ledger.publish(result, Contents(answer_variables(answers), {}))
        return True

    def _until_unrevised(self, ledger: Ledger) -> tuple[Contents, list[Answer]]:
        """The result, and all answers that it rests on."""
        while True:
            base = self._revised_base(ledger.revisions)
            with ExitStack() as crews:
                solve = Solve(self.comparison, base, ledger, crews)
                try:
                    result = self.comparison.compute(base, solve)
                    break
                except Revised as revised:
                    keys, cause = revised.revision
            ledger.observer.revised(cause)
            latest = {} if "system.boundary" in keys else solve.latest
            ledger.restart(
                {**ledger.revisions, **keys},
                (replace(a, round=_SUPERSEDED, index=lane) for lane, a in latest.items()),
            )
        keys_used = (LogKey(n, i) for n, size in enumerate(solve.sizes) for i in range(size))
        answers = [*solve.superseded.values(), *ledger.log.read(keys_used)]
        general = _describe(base, answers[len(solve.superseded) :], ledger.executor)
        notes = [*general.attributes["warnings"], *result.attributes.get("warnings", ())]
        return general | result | Contents({}, {"warnings": [*dict.fromkeys(notes)]}), answers

    def _revised_base(self, revisions: dict[str, Any]) -> Setup:
        settings = self.comparison.settings
        if not (keys := open_among(revisions, settings)):
            return self.setup
        try:
            with warnings.catch_warnings(action="ignore"):  # They were shown for the first base.
                return replace(self.comparison.base(settings.with_keys(keys)), revisions=keys)
        except InputError as error:
            raise RunError(f"the study needs {json.dumps(keys)}, but then {error}") from None


def _is_stored(output: Output, result: Contents) -> bool:
    """Whether the result at `output` has the same attributes, and so is the same result."""
    stored = open_unchecked(output.path).attrs
    # The "settings" have the chunks, which depend on the cores. The "input" has all that counts.
    keys = result.attributes.keys() - {"settings"}
    return all(
        json.dumps(stored.get(key), sort_keys=True)
        == json.dumps(result.attributes[key], sort_keys=True)
        for key in keys
    )


def _describe(base: Setup, answers: list[Answer], executor: Executor) -> Contents:
    """What the results of all such studies have."""
    assert base.structure
    grid, layout = base.grid, base.layout(executor.resources)
    # Warnings that differ only in their figures are given once, as the last structure had them.
    notes = {gist(note): note for answer in answers for note in answer.warnings}
    facts = {
        "method": base.settings.method.name,
        "settings": base.resolved_settings(layout),
        "summary": [list(row) for row in summary(base)],
        REVISIONS: base.revisions,
        "checksums": base.checksums,
        "cell": grid.cell.tolist(),
        "origin": grid.origin.tolist(),
        "boundary": grid.boundary,
        "pbc": [axis not in base.structure.open_axes for axis in range(3)],
        "grid_shape": list(grid.shape),
        "structures": len(answers),
        "seconds": sum(answer.seconds for answer in answers),
        "warnings": list(notes.values()),
    }
    return Contents(atom_variables(base), facts)
