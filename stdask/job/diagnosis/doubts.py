"""Warnings that the result of a finished calculation may be wrong."""

from stdask.errors import RunError
from stdask.job.calculation import Calculation
from stdask.job.diagnosis.boundary_doubts import boundary_doubts
from stdask.job.diagnosis.closed_shells import closed_shell_electrons
from stdask.job.observables.hirshfeld import shares_of_atoms
from stdask.orbitals.occupations import NARROW_WIDTH
from stdask.parallel.executor import Executor
from stdask.scf.state import Iteration
from stdask.setup.setup import Setup

_NEGATIVE_SHARE = 0.01
# The most electrons per bohr³ in a solvent. Around molecules, ions and metals it has up to 0.0015.
_DENSEST_IN_SOLVENT = 3e-3


def doubts(calculation: Calculation, last: Iteration, is_warm: bool = False) -> list[str]:
    """The warnings about a solution. If the atoms are warm, a broadened smearing needs none."""
    setup, record, notes = calculation.setup, last.record, []
    if record.negative_charge > _NEGATIVE_SHARE * record.particles:
        notes.append(
            f"the density is negative in places, by {record.negative_charge / record.particles:.1%}"
            " of the particle number; the factorization is poor for this potential"
        )
    if record.converged:
        notes += setup.description.doubts(record.diagnostics)
        if (setup.revisions or {}).get("method.smearing", 0) > NARROW_WIDTH and not is_warm:
            notes.append(
                f"the loop settled only in a smearing of {setup.settings.method.smearing:g} "
                "hartree; take zero_smearing_energy, and compare it with care"
            )
        if setup.description.may_miscount(record.diagnostics):
            notes += _charge_doubts(setup, last, calculation.executor)
    return notes + _solvent_doubts(calculation, last) + boundary_doubts(calculation, last)


def _solvent_doubts(calculation: Calculation, last: Iteration) -> list[str]:
    if not (solvation := calculation.solvation):
        return []
    [densest] = calculation.executor.run(solvation.densest_within(last.density.total))
    if densest <= _DENSEST_IN_SOLVENT:
        return []
    fault = f"the solvent holds up to {densest:.2g} electrons per bohr^3, so its energy is wrong"
    solvent = solvation.solvent
    has_default_radii = solvent.atom_radii is not None and not solvent.given_radii
    if has_default_radii and last.record.converged:
        raise RunError(
            f"{fault}: it draws out electrons that are too weakly bound for a continuum. Add the "
            "nearest molecules of the solvent as atoms, or give larger interaction.solvent_radii"
        )
    return [f"{fault}; give larger interaction.solvent_radii"]


def _charge_doubts(setup: Setup, last: Iteration, executor: Executor) -> list[str]:
    ions, grid = setup.ions, setup.grid
    assert ions
    populations = shares_of_atoms(last.density.total, ions, grid, executor)
    if (electrons := closed_shell_electrons(populations, ions, grid)) is None:
        return [
            "the fragments cannot tell so many electrons from two more or fewer, and have filled "
            "closed shells; be sure of system.charge"
        ]
    if abs(electrons - last.record.particles) < 0.5:
        return []
    return [
        f"the closed shells of this structure have the charge {ions.valences.sum() - electrons:g}, "
        "and the fragments have filled those; correct system.charge, or set method.fragment = inf"
    ]
