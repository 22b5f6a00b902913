"""A second start from small moments, where the default ferromagnet may be only a local minimum.

The loop ends in the minimum nearest to its start. From the free atoms' moments that is a high spin,
although Cr₂, FeSi and many complexes lie lower with less spin or none.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from ase.units import Hartree

from stdask.errors import InputError, RunError
from stdask.job.calculation import Calculation
from stdask.job.diagnosis.revision import Revision
from stdask.orbitals.fermi_edge import LEAST_GAP
from stdask.orbitals.occupations import NARROW_WIDTH, zero_smearing_energy
from stdask.parallel.executor import WorkerLost
from stdask.scf.state import Iteration, Record, State
from stdask.setup.resolve import revised
from stdask.setup.setup import Setup
from stdask.solvers.levels import LevelMethod, LevelSolver
from stdask.system.elements import MAGNETIC

MOMENTS = "system.magnetic_moments"
SMALL_MOMENT = 0.3
"""Each magnetic atom's second start in Bohr magnetons. A smaller change of m is no new state."""
# A crystal that keeps less than this share of its starting moments may be better off without any.
_KEPT_SHARE = 0.4
# The trial stops at this residual. The energy errs by its square, which leaves some meV.
_RESIDUAL, _MOST_ITERATIONS = 1e-3, 30
# Above this residual a loop's energy means nothing: in OH it then errs by an eV either way.
_LOST_RESIDUAL = 0.05
_LEAST_GAIN = 0.01 / Hartree


class Trial(NamedTuple):
    """A second start, with the keys that ask for it and the hartree that it must gain."""

    name: str
    keys: Mapping[str, object]
    solve: Callable[[Setup], Iteration | None]
    """The rough solution, given the set-up with those keys."""
    least_gain: float
    energy: Callable[[Record], float] = attrgetter("energy")
    """The energy that decides. By default it is the free energy, which a dynamics conserves."""


class Lower(NamedTuple):
    """A state below the one that a run has found, with the revision that leads to it."""

    revision: Revision
    setup: Setup
    last: Iteration


def lower_spin(
    calculation: Calculation, last: Iteration, remark: Callable[[str], None]
) -> Lower | None:
    """Solve again from small moments, and return that state if it lies lower."""
    setup = calculation.setup
    if not _may_lie_lower(setup, moment_of(last)):
        return None
    remark("Solving once more from small moments, in case a lower spin has less energy.")
    assert setup.ions and setup.revisions is not None
    magnets = [species.symbol for species in setup.ions.species if species.symbol in MAGNETIC]
    keys: dict[str, object] = {MOMENTS: dict.fromkeys(magnets, SMALL_MOMENT)}
    if "method.metal" in setup.revisions:  # That revision rested on the high spin's levels.
        keys["method.metal"] = None
        keys |= {"method.smearing": NARROW_WIDTH} if "method.smearing" in setup.revisions else {}
    solve = partial(_from_guess, calculation)
    energy = partial(_without_smearing, setup.settings.method.occupation)
    return lower_state(calculation, last, Trial("small moments", keys, solve, _LEAST_GAIN, energy))


def lower_state(calculation: Calculation, last: Iteration, trial: Trial) -> Lower | None:
    """The trial's solution, if it is another state than `last`, and a better one."""
    try:
        low = trial.solve(low_setup := revised(calculation.setup, trial.keys))
    except WorkerLost:
        raise
    except (InputError, RunError):  # The converged state is worth more than the trial.
        return None
    if low is None:
        return None
    before, after = _best_record(last), _best_record(low)
    gain = trial.energy(before) - trial.energy(after)
    if max(before.residual, after.residual) > _LOST_RESIDUAL:
        is_better, outcome = _has_settled(low), "settles, unlike the first"
    else:
        is_better, outcome = gain >= trial.least_gain, f"ends {gain * Hartree:.2g} eV lower"
    if not is_better or _is_same_state(calculation, last, low):
        return None
    return Lower(Revision(trial.keys, f"a start from {trial.name} {outcome}"), low_setup, low)


def solved_roughly(calculation: Calculation, start: State, limit: int) -> Iteration:
    """The first iteration that has an energy to compare, or else the last of `limit`."""
    numbered = enumerate(calculation.iterations(start), 1)
    return next(last for number, last in numbered if _has_settled(last) or number == limit)


def moment_of(iteration: Iteration) -> float:
    """∫|m| in Bohr magnetons, which is zero without spin."""
    return iteration.record.diagnostics.get("absolute_magnetization", 0.0)


def _from_guess(calculation: Calculation, low_setup: Setup) -> Iteration | None:
    setup = calculation.setup
    # The first run has prepared the basis, which the second takes over.
    trial = Calculation.of(
        replace(low_setup, method=low_setup.method.in_basis_of(setup.method)),
        calculation.layout,
        calculation.executor,
        calculation.advance,
    )
    low = solved_roughly(trial, trial.first_state(), _MOST_ITERATIONS)
    if not _has_settled(low):
        return None
    if low_setup.settings.method == setup.settings.method:
        return low
    # If the trial has lost a metal's k-points, its energy is reliable only where it has a gap.
    solver = trial.problem.solver
    assert isinstance(solver, LevelSolver)
    return low if solver.fermi_edge(low.state.solver).gap >= LEAST_GAP else None


def _may_lie_lower(setup: Setup, moment: float) -> bool:
    ions, given, method = setup.ions, setup.given, setup.method
    if not (ions and given and isinstance(method, LevelMethod) and setup.moments is not None):
        return False
    is_default = not (setup.moments_are_given or given.scf.start)
    is_free = setup.settings.system.magnetization is None
    if not (is_default and is_free and ions.among(MAGNETIC).any()) or method.is_cut:
        return False
    fermions = setup.fermions
    if moment < SMALL_MOMENT or (fermions.is_isolated and len(ions) == 1):
        return False
    # Ligands that bind by carbon or nitrogen split the d shell about as much as exchange does.
    is_molecular = fermions.is_isolated or ions.among({"C", "N"}).any()
    has_collapsed = moment < _KEPT_SHARE * abs(setup.moments).sum()
    return bool(has_collapsed or (is_molecular and not fermions.is_metal))


def _has_settled(iteration: Iteration) -> bool:
    return iteration.record.converged or iteration.record.residual < _RESIDUAL


def _is_same_state(calculation: Calculation, first: Iteration, second: Iteration) -> bool:
    """Whether ∫|m| is alike, and each atom's moment too, unless all are reversed."""
    if abs(moment_of(first) - moment_of(second)) >= SMALL_MOMENT:
        return False
    before, after = (calculation.local_moments(state.density) for state in (first, second))
    return bool(min(abs(after - before).max(), abs(after + before).max()) < SMALL_MOMENT)


def _best_record(iteration: Iteration) -> Record:
    """The last record, or that of the least residual if the loop has stalled."""
    if _has_settled(iteration):
        return iteration.record
    return min(iteration.state.records, key=lambda record: record.residual)


def _without_smearing(kind: str, record: Record) -> float:
    return zero_smearing_energy(record.energy, record.diagnostics["entropy_term"], kind)
