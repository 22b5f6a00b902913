"""A second start from small moments, where the default ferromagnet may be only a local minimum.

The loop ends in the minimum nearest to its start. From the free atoms' moments that is a high spin,
although Cr₂, FeSi and many complexes lie lower with less spin or none.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from ase.units import Hartree

from stdask.arrays import Array
from stdask.errors import InputError, RunError
from stdask.job.calculation import Calculation
from stdask.job.diagnosis.revision import Revision
from stdask.orbitals.fermi_edge import LEAST_GAP
from stdask.orbitals.occupations import NARROW_WIDTH, zero_smearing_energy
from stdask.parallel.executor import WorkerLost
from stdask.scf.state import Iteration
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
_LEAST_GAIN = 0.01 / Hartree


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
    return lower_state(calculation, last, keys, "small moments", _LEAST_GAIN)


def lower_state(
    calculation: Calculation, last: Iteration, keys: Mapping[str, object], start: str, least: float
) -> Lower | None:
    """The rough solution with these keys, if it gains `least` hartree. `start` is their name."""
    try:
        low_setup, low = _solve_roughly(calculation, keys)
    except WorkerLost:
        raise
    except (InputError, RunError):  # The converged state is worth more than the trial.
        return None
    if low is None or np.abs(_moments(low) - _moments(last)).max() < SMALL_MOMENT:
        return None
    gain = _energy(last, calculation.setup) - _energy(low, low_setup)
    if gain < least:
        return None
    cause = f"a start from {start} ends {gain * Hartree:.2g} eV lower"
    return Lower(Revision(keys, cause), low_setup, low)


def moment_of(iteration: Iteration) -> float:
    """∫|m| in Bohr magnetons, which is zero without spin."""
    return iteration.record.diagnostics.get("absolute_magnetization", 0.0)


def _solve_roughly(
    calculation: Calculation, keys: Mapping[str, object]
) -> tuple[Setup, Iteration | None]:
    """The revised set-up, and its solution if that has an energy to compare."""
    setup = calculation.setup
    low_setup = revised(setup, keys)
    # The first run has prepared the basis, which the second takes over.
    trial = Calculation.of(
        replace(low_setup, method=low_setup.method.in_basis_of(setup.method)),
        calculation.layout,
        calculation.executor,
        calculation.advance,
    )
    iterations = islice(trial.iterations(trial.first_state()), _MOST_ITERATIONS)
    low = next(filter(_has_settled, iterations), None)
    if low is None or low_setup.settings.method == setup.settings.method:
        return low_setup, low
    # If the trial has lost a metal's k-points, its energy is reliable only where it has a gap.
    solver = trial.problem.solver
    assert isinstance(solver, LevelSolver)
    return low_setup, low if solver.fermi_edge(low.state.solver).gap >= LEAST_GAP else None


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


def _moments(iteration: Iteration) -> Array:
    """∫|m| and |∫m|. Only the second tells antiparallel moments from parallel ones."""
    net = iteration.record.diagnostics.get("magnetization", 0.0)
    return np.array([moment_of(iteration), abs(net)])


def _energy(iteration: Iteration, setup: Setup) -> float:
    record, kind = iteration.record, setup.settings.method.occupation
    return zero_smearing_energy(record.energy, record.diagnostics["entropy_term"], kind)
