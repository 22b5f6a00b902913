"""The Kohn–Sham energy of a result's system, with a standard error.

The Harris–Foulkes energy is stationary in the density, so a result's own density serves: only its
band energy E1 + μN is replaced by a better one, and a sample of fragments gives the difference.
"""

import math
import warnings
from dataclasses import dataclass
from itertools import product

import numpy as np

from stdask.arrays import Array
from stdask.error_bar.reference import default_method, own_method, widened
from stdask.error_bar.sampling import Sample, valence_by_core
from stdask.error_bar.subject import Subject
from stdask.error_bar.survey import Survey
from stdask.errors import InputError, StdaskWarning
from stdask.parallel.executor import Advance, Executor, Runner
from stdask.parallel.lazy import Lazy
from stdask.solvers.kohn_sham.fragments import Fragment
from stdask.solvers.kohn_sham.method import KohnSham
from stdask.words import in_bytes

DEFAULT_FRAGMENTS, DEFAULT_FRAGMENTS_WITH_ORBITALS = 6, 3
# Errors that no sample shows, per particle and over the Fermi wave number²: that of the sampled
# boxes or k-points themselves, and that of a single pass, over the distance².
_BOX_ERROR, _ONE_PASS_ERROR = 8e-5, 0.05
# The rounded xc term of these methods stays in the estimate.
_WITH_ROUNDED_XC, _ROUNDING_ERROR = ("st7", "st5-inf"), 2e-3
# A wider halo is no exact one. This share of the change that it makes may be left.
_WIDER_HALO_SHARE = 0.5


@dataclass(frozen=True)
class Estimate:
    """What `stdask.check` finds, in Hartree atomic units. A key works as well as an attribute."""

    energy: float
    """Of Kohn–Sham for the whole system."""
    energy_error: float
    """Its standard error: that of the sample, and the method's own, in quadrature."""
    distance: float
    """∫|n − n′|/N between the result's density and the better one."""
    fragments: int
    """How many were solved."""
    sampling_error: float = 0.0
    force_error: float | None = None
    """Of a Kohn–Sham result's force components, root mean square."""

    def __getitem__(self, key: str) -> float:
        return vars(self)[key]


def estimate(
    subject: Subject,
    count: int | None,
    executor: Executor,
    advance: Advance | None = None,
    seed: int = 0,
) -> Estimate:
    fermions, facts = subject.fermions, subject.facts
    if not facts["converged"]:
        message = "the result is not converged, and the error bar does not cover that"
        warnings.warn(message, StdaskWarning, stacklevel=3)
    own = own_method(subject) if subject.has_orbitals else None
    if own and max(own.counts) == 1:
        return Estimate(facts["energy"], 0.0, 0.0, 0, force_error=0.0 if fermions.ions else None)
    if not own and facts["settings"]["system"].get("magnetization") is not None:
        raise InputError("a fixed magnetization can be checked only for the method kohn-sham")
    better = widened(own) if own else default_method(subject)
    _check_memory(better, executor)
    count = count or (DEFAULT_FRAGMENTS_WITH_ORBITALS if own else DEFAULT_FRAGMENTS)
    sample = Sample.draw(_sizes(subject, better, executor), count, seed)

    survey, force_error = Survey.of(subject, better, sample, executor, advance), None
    changes = survey.density_changes()
    if own:
        again = Survey.of(subject, own, sample, executor, advance)
        before = again.band_energies()
        if fermions.ions:
            errors = survey.forces(changes) - again.forces(again.density_changes())
            force_error = math.sqrt(np.sum(errors**2) / max(errors.size, 1))
    else:
        before = survey.stored_band_energies()
    change, sampling_error = sample.total(survey.band_energies() - before)
    distance = sample.total(survey.distances(changes))[0] / facts["particles"]

    scale = facts["particles"] * fermions.wave_number**2
    rounded = subject.settings.name in _WITH_ROUNDED_XC
    own_errors = [
        _BOX_ERROR * scale,
        _ONE_PASS_ERROR * scale * distance**2,
        _ROUNDING_ERROR * scale * rounded,
    ]
    error = math.hypot(sampling_error, *own_errors, _WIDER_HALO_SHARE * change if own else 0)
    return Estimate(
        facts["energy"] + change, error, distance, len(sample.numbers), sampling_error, force_error
    )


def _sizes(subject: Subject, method: KohnSham, runner: Runner) -> Array:
    """About the particles in each core."""
    grid, ions = subject.fermions.grid, subject.fermions.ions
    if ions:
        return valence_by_core(ions, grid, method.intervals(grid))
    sums = (
        Lazy(np.vdot, one.core_weights(grid), subject.density[0].window(one.patch(grid)))
        for one in map(Fragment, product(*method.intervals(grid)))
    )
    return np.maximum(runner.run(*sums), 0)


def _check_memory(method: KohnSham, executor: Executor) -> None:
    needed = method.task_size(method.first, real=False).working_bytes
    if executor.memory and needed > executor.memory * executor.threads / executor.cores:
        raise InputError(
            f"a sampled fragment needs about {in_bytes(needed)}, more than a worker has"
        )
