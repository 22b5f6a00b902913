"""Studies that take differences between structures: a path, displaced atoms, or volumes.

All structures are one set-up with its atoms moved, and so have the same k-points, grid, box, basis,
smearing and spin. If any of them calls for the revision of a default, the study starts again with
it. A resume repeats the study too, with the answers taken from the log.
"""

import json
import math
import warnings
from abc import ABC, abstractmethod
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from stdask.errors import InputError, RunError
from stdask.input.settings import Settings
from stdask.job.describe import describe_setup
from stdask.job.interface import require_one_structure
from stdask.job.journal import Mode
from stdask.job.planning.plan import Forecast, check_fits
from stdask.job.studies.bench import Revised
from stdask.job.studies.job import StudyJob, study_physics
from stdask.job.studies.ledger import Ledger, gist
from stdask.job.studies.rounds import Solve
from stdask.job.studies.sharing import Outline, Sharing, forecast_of
from stdask.parallel.resources import Cores
from stdask.setup.physics import physics
from stdask.setup.resolve import open_among, resolve
from stdask.setup.setup import Setup
from stdask.solvers.levels import ROUGH_FORCE_ERROR
from stdask.storage.answers import ATOM_BYTES, answer_variables
from stdask.storage.output import Output
from stdask.storage.result import Contents
from stdask.words import counted


class Comparison(ABC):
    """What a study solves, and what it makes of the answers.

    The same answers must always lead to the same rounds, since a resume repeats them.
    """

    name: ClassVar[str]
    noun: ClassVar[str] = "structure"
    """What messages call one of its structures."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def base(self, settings: Settings) -> Setup:
        """The set-up whose atoms are moved, for the input with all revisions so far."""
        return resolve(settings)

    def without_rough_cuts(self, settings: Settings) -> Settings:
        """The input with its cell kept whole, unless it asks for cuts or gets molecular fragments.

        The energy of periodic fragments jumps as atoms move, by more than many a barrier.
        """
        is_open = settings.leaves_open("method.fragment") and settings.leaves_open("method.halo")
        if settings.method.name != "kohn-sham" or not is_open:
            return settings
        whole = settings.with_keys({"method.fragment": (math.inf,)})
        with warnings.catch_warnings(action="ignore"):  # `base` shows them.
            if 0 < resolve(settings).method.force_error <= ROUGH_FORCE_ERROR:
                return settings
            try:
                resolve(whole)
            except InputError:
                raise settings.fault(
                    f"the cell is too large to stay whole, and `stdask {self.name}` would take "
                    "differences between rough energies of fragments; take a smaller cell, or "
                    "accept that error by giving method.fragment a length"
                ) from None
        return whole

    def physics(self, base: Setup) -> dict[str, str]:
        """The study's own keys that a resume must not change, as text."""
        return {}

    @abstractmethod
    def outline(self, base: Setup) -> Outline:
        """How much there is to solve, for the plan and for the size of the groups."""

    @abstractmethod
    def compute(self, base: Setup, solve: Solve) -> Contents:
        """Solve any number of rounds, and return the result, with `converged` as an attribute."""

    def rows(self, base: Setup) -> list[tuple[str, str]]:
        """Labels and texts on what the study will do, for `plan`."""
        return []


@dataclass(frozen=True, eq=False)
class ComparisonJob(StudyJob):
    """The job of a `Comparison`. Its `setup` is the base before any revision."""

    comparison: Comparison
    outline: Outline
    study: ClassVar[type[Comparison]]

    @classmethod
    def of(cls, settings: Settings, output: Output | None, mode: Mode) -> Self:
        require_one_structure(settings)
        if settings.system.structure is None:
            raise settings.fault(f"`stdask {cls.study.name}` moves atoms; give system.structure")
        texts, comparison = study_physics(cls.study.name, settings), cls.study(settings)
        base = comparison.base(settings)
        texts |= physics(base) | comparison.physics(base)
        return cls(base, texts, comparison, comparison.outline(base))

    def rows(self) -> list[tuple[str, str]]:
        return self.comparison.rows(self.setup)

    @property
    def typical(self) -> Setup:
        return self.outline.typical or self.setup

    def forecast(self, cores: Cores, distributed: bool = False) -> Forecast:
        outline = self.outline
        sharing = Sharing.of(self.typical, outline.width, outline.total, cores)
        return forecast_of([sharing], counted(outline.total, "structure"))

    def check_fits(self, cores: Cores) -> None:
        check_fits(self.typical, cores)

    @property
    def output_size(self) -> int:
        return ATOM_BYTES * self.outline.total * self.typical.atom_count

    def work(self, ledger: Ledger) -> bool:
        base, result, solve = self._until_unrevised(ledger)
        answers = solve.answers()
        # Warnings that differ only in their figures are given once, as the last structure had them.
        notes = {gist(note): note for answer in answers for note in answer.warnings}
        facts = {
            "input": self.comparison.settings.as_json(),
            "structures": len(answers),
            "seconds": sum(answer.seconds for answer in answers),
            "warnings": [*dict.fromkeys([*notes.values(), *result.attributes.get("warnings", ())])],
        }
        general = describe_setup(base, base.layout(ledger.executor.resources))
        restart = answer_variables([*solve.superseded.values(), *answers])
        return ledger.publish(general | result | Contents({}, facts), Contents(restart, {}))

    def _until_unrevised(self, ledger: Ledger) -> tuple[Setup, Contents, Solve]:
        """The base, the result and the rounds of the first attempt that calls for no revision."""
        comparison = self.comparison
        while True:
            base = self._revised_base(ledger.revisions)
            with ExitStack() as crews:
                solve = Solve(base, comparison.outline(base), comparison.noun, ledger, crews)
                try:
                    return base, comparison.compute(base, solve), solve
                except Revised as revised:
                    revision = revised.revision
            solve.supersede(revision)

    def _revised_base(self, revisions: dict[str, Any]) -> Setup:
        settings = self.comparison.settings
        if not (keys := open_among(revisions, settings)):
            return self.setup
        try:
            with warnings.catch_warnings(action="ignore"):  # They were shown for the first base.
                return replace(self.comparison.base(settings.with_keys(keys)), revisions=keys)
        except InputError as error:
            raise RunError(f"the study needs {json.dumps(keys)}, but then {error}") from None
