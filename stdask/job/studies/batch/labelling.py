"""One frame of a batch, solved so that its label is that of a run on this frame alone.

Each frame is set up afresh, and so has its own k-points, grid, box and spin. It starts from the
frame before only where the start cannot decide the answer: without spin, and if no default is
revised, or is near to that.
"""

import threading
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from ase import Atoms
from ase.units import Bohr

from stdask.errors import InputError, RunError, StdaskWarning
from stdask.input.settings import Settings
from stdask.job.calculation import Calculation
from stdask.job.diagnosis.broken_bond import Suspicion
from stdask.job.diagnosis.revision import Revision, is_near_revision, revise
from stdask.job.planning.plan import check_fits
from stdask.job.stepping.warm_start import WarmStart
from stdask.job.studies.batch.frames import Frame, kept_info
from stdask.job.studies.bench import Bench, Recent, Revised, Solved
from stdask.parallel import cancel
from stdask.parallel.executor import WorkerLost
from stdask.scf.state import Iteration
from stdask.setup.resolve import resolve
from stdask.setup.setup import Setup
from stdask.solvers.levels import LevelMethod
from stdask.storage.answers import Answer

LACKS_MEMORY = "lacks_memory"
"""A key of `Answer.measured`: the frame has failed for a cause that a larger group may remove."""
_CATCHING = threading.Lock()  # Only one thread at a time can catch warnings.


def frame_setup(settings: Settings, atoms: Atoms) -> Setup:
    try:
        return resolve(settings.with_keys({"system.structure": atoms}))
    except InputError as error:
        raise InputError(str(error).removeprefix("system.structure: ")) from None


@dataclass(frozen=True, eq=False)
class FrameOrder:
    """A frame, as the group that solves it gets it. The group's `common` are the settings."""

    frame: Frame
    is_followed: bool
    """Whether the next frame has the same atoms, and so may start from this one."""

    @property
    def blank(self) -> Answer:
        frame, atoms = self.frame, self.frame.atoms
        blank = Answer(index=frame.index, source=frame.source, fault=frame.fault)
        place = {"positions": atoms.positions / Bohr, "cell": atoms.cell.array / Bohr}
        return replace(blank, numbers=atoms.numbers, pbc=atoms.pbc, **place)

    def answer(self, bench: Bench) -> Answer:
        """The frame's label, or why it has none. Only a lost worker or a signal raises."""
        try:
            return self._label(bench)
        except WorkerLost:
            raise
        except MemoryError as error:
            fault = str(error) or "out of memory"
            return replace(self.blank, fault=fault, measured={LACKS_MEMORY: True})
        except (InputError, RunError) as error:
            return replace(self.blank, fault=str(error))
        except Exception as error:  # Not even a fault of the program may cost the other frames.
            cancel.check()
            return replace(self.blank, fault=f"{type(error).__name__}: {error}")

    def _label(self, bench: Bench) -> Answer:
        atoms, settings = self.frame.atoms, bench.common
        with _CATCHING, warnings.catch_warnings(record=True, action="always") as said:
            setup = frame_setup(settings, atoms)
        try:
            check_fits(setup, bench.executor.resources)
        except InputError as error:
            raise MemoryError(str(error)) from None
        solved = self._solved(bench, setup)
        answer = solved.answer(self.blank)
        if not answer.converged:
            return replace(self.blank, fault=answer.fault, iterations=answer.iterations)
        setup = solved.run.setup
        notes = [str(warning.message) for warning in said if warning.category is StdaskWarning]
        measured = {
            "checksum": self.frame.checksum,
            "info": kept_info(atoms, settings.system),
            "grid": list(setup.grid.shape),
            "kpoints": setup.description.resolved().get("kpoints"),
            "smearing": setup.settings.method.smearing,
            "boundary": setup.grid.boundary,
            "revisions": setup.revisions,
        }
        answer = replace(answer, warnings=[*dict.fromkeys(notes + answer.warnings)])
        return replace(_as_given(answer, atoms, setup), measured=measured)

    def _solved(self, bench: Bench, setup: Setup) -> Solved:
        warm, solved = WarmStart(), None
        if None in bench.recent:
            warm, solved = _from_recent(bench, setup)
        if solved is None:
            warm, solved = WarmStart(), Solved.of(bench.run_for(setup, WarmStart(), None))
            if self.is_followed and not _is_plain(solved):
                return solved
        if self.is_followed:
            bench.remember(None, warm, solved)
        return solved


def _from_recent(bench: Bench, setup: Setup) -> tuple[WarmStart, Solved | None]:
    """The frame solved from the group's last one, if that is sure to give what a guess would."""
    recent = bench.recent.pop(None)
    if not _is_alike(setup, recent.setup):
        return WarmStart(), None
    setup, warm = _following(setup, recent), recent.warm
    if isinstance(setup.method, LevelMethod) and setup.method.is_cut:
        warm = WarmStart(warm.earlier)  # The old state knows the old fragments.
    run, warm = bench.run_for(setup, warm, _wanted_revision), WarmStart(warm.earlier)
    del recent  # Old orbitals need not outlive the first pass.
    with suppress(Revised):
        if run.start and _is_plain(solved := Solved.of(run)):
            return warm, solved
    return WarmStart(), None


def _wanted_revision(calculation: Calculation, last: Iteration) -> Revision | None:
    change = revise(calculation, last)
    return change[0] if change else None


def _is_plain(solved: Solved) -> bool:
    """Whether the loop has converged to the only answer that any start could have reached."""
    setup = solved.run.setup
    if not solved.last.record.converged or setup.fermions.spin or setup.revisions:
        return False
    calculation, last = solved.calculation, solved.last
    return not (is_near_revision(calculation, last) or Suspicion.of(calculation, last))


def _is_alike(setup: Setup, other: Setup) -> bool:
    assert setup.structure and other.structure
    same_atoms = np.array_equal(setup.structure.numbers, other.structure.numbers)
    is_same = (setup.grid.pbc, setup.particles) == (other.grid.pbc, other.particles)
    return same_atoms and is_same and not setup.fermions.spin


def _following(setup: Setup, recent: Recent) -> Setup:
    """The set-up with each atom at its image nearest to the last frame: wrapping is no move.

    It takes over the last frame's copy of the basis, whose tables are known.
    """
    setup = replace(setup, method=setup.method.in_basis_of(recent.setup.method))
    assert setup.structure and recent.setup.structure
    new, old = setup.structure, recent.setup.structure
    steps = new.positions @ np.linalg.inv(new.cell) - old.positions @ np.linalg.inv(old.cell)
    if (crossings := np.rint(steps) * new.pbc).any():
        setup = replace(setup.moved(new.positions - crossings @ new.cell), given=setup.given)
    return setup


def _as_given(answer: Answer, atoms: Atoms, setup: Setup) -> Answer:
    """The answer with the source's own positions and cell, as far as those mean the same."""
    structure = setup.structure
    assert structure
    copies = np.array(setup.settings.system.repeat or (1, 1, 1))
    pbc = np.array([axis not in structure.open_axes for axis in range(3)])
    if all(structure.pbc):
        positions = atoms.positions / Bohr if copies.max() == 1 else answer.positions
        return replace(answer, positions=positions, pbc=pbc)
    cell = np.where(pbc[:, None], structure.cell, copies[:, None] * atoms.cell.array / Bohr)
    if answer.stress is None:
        return replace(answer, cell=cell)
    if not (volume := abs(np.linalg.det(cell))):
        return answer
    return replace(answer, cell=cell, stress=answer.stress * setup.grid.volume / volume)
