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
from stdask.error_bar.basis_error import basis_error, small_boxes
from stdask.error_bar.cut_error import cut_error
from stdask.error_bar.reference import WIDER_HALO_SHARE, default_method, widened
from stdask.error_bar.sampling import Sample, valence_by_core
from stdask.error_bar.survey import Survey
from stdask.errors import InputError, StdaskWarning
from stdask.job.stored import StoredResult
from stdask.parallel.executor import Advance, Executor, Runner
from stdask.parallel.lazy import Lazy
from stdask.solvers.kohn_sham.cuts.geometry import Fragment
from stdask.solvers.kohn_sham.plane_waves.method import PlaneWaveMethod
from stdask.words import in_bytes

DEFAULT_FRAGMENTS, DEFAULT_FRAGMENTS_WITH_ORBITALS = 6, 3
# Errors that no sample shows. Each names the part of workflows/validation/error_bars.py that
# measures it, and those of boxes, passes and rounding are over `error_scale`.
# `boxes`: that of the sampled boxes, or of a whole cell's k-points.
_BOX_ERROR = 8e-5
# `passes`: that of a single pass, over the distance².
_ONE_PASS_ERROR = 0.05
# `passes`: where ∫n²/N is above this, as at first-row atoms, that error grows as k_F² does.
_DENSE = 0.05
# `rounding`: the rounded xc term of these methods stays in the estimate.
_WITH_ROUNDED_XC, _ROUNDING_ERROR = ("st7", "st5-inf"), 4e-3
# `elements`: in hartree per electron, how the error without orbitals differs between elements.
_UNSEEN_ERROR = 0.03
# workflows/validation/basis_errors.py: the share by which one pass in a box misjudges a basis.
_BASIS_SHARE = 0.15
# Aluminium's. The xc term keeps the errors of thinner electrons, such as sodium's, as large.
_LEAST_WAVE_NUMBER = 0.9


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
    subject: StoredResult,
    count: int | None,
    executor: Executor,
    advance: Advance | None = None,
    seed: int = 0,
) -> Estimate:
    fermions, facts = subject.fermions, subject.facts
    if not facts["converged"]:
        message = "the result is not converged, and the error bar does not cover that"
        warnings.warn(message, StdaskWarning, stacklevel=3)
    if subject.has_atomic_orbitals:
        return _of_basis(subject, count or DEFAULT_FRAGMENTS_WITH_ORBITALS, seed, executor, advance)
    own = method if isinstance(method := subject.setup.method, PlaneWaveMethod) else None
    if own and not own.is_cut:
        return Estimate(facts["energy"], 0.0, 0.0, 0, force_error=0.0 if fermions.ions else None)
    if not own and facts["settings"]["system"].get("magnetization") is not None:
        raise InputError("a fixed magnetization can be checked only for the method kohn-sham")
    better = widened(own) if own else default_method(subject)
    _check_memory(better, executor)
    count = count or (DEFAULT_FRAGMENTS_WITH_ORBITALS if own else DEFAULT_FRAGMENTS)
    sizes = _sizes(subject, better, executor)
    sample = Sample.draw(sizes.sum(axis=0), count, seed)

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
    if not own:  # A sample that misses an element has a spread that knows nothing of it.
        unseen = sum(map(sample.shortfall, sizes))
        sampling_error = math.hypot(sampling_error, _UNSEEN_ERROR * unseen)
    distance = sample.total(survey.distances(changes))[0] / facts["particles"]

    scale = error_scale(subject)
    density = sample.total(survey.squared_densities())[0] / facts["particles"]
    hardness = max(density / _DENSE, 1) ** (2 / 3) if fermions.ions else 1
    rounded = subject.method_settings.name in _WITH_ROUNDED_XC
    own_errors = [
        _BOX_ERROR * scale,
        _ONE_PASS_ERROR * scale * hardness * distance**2,
        _ROUNDING_ERROR * scale * rounded,
    ]
    error = math.hypot(sampling_error, *own_errors, WIDER_HALO_SHARE * change if own else 0)
    return Estimate(
        facts["energy"] + change, error, distance, len(sample.numbers), sampling_error, force_error
    )


def _of_basis(
    subject: StoredResult, count: int, seed: int, executor: Executor, advance: Advance | None
) -> Estimate:
    method = small_boxes(subject)
    _check_memory(method, executor)
    found = basis_error(subject, method, count, seed, executor, advance)
    of_cuts = cut_error(subject, count, seed, executor)
    return Estimate(
        subject.facts["energy"] + found.energy + of_cuts.energy,
        math.hypot(found.sampling_error, _BASIS_SHARE * found.energy, of_cuts.energy_error),
        found.distance,
        found.fragments,
        found.sampling_error,
        math.hypot(found.forces, of_cuts.forces),
    )


def error_scale(subject: StoredResult) -> float:
    """The particles times the Fermi wave number²."""
    wave_number, xc = subject.fermions.wave_number, subject.facts["settings"]["interaction"]["xc"]
    # Only electrons have correlation. The units of any other model are its own.
    if subject.fermions.ions or xc not in ("none", "exchange"):
        wave_number = max(wave_number, _LEAST_WAVE_NUMBER)
    return float(subject.facts["particles"] * wave_number**2)


def _sizes(subject: StoredResult, method: PlaneWaveMethod, runner: Runner) -> Array:
    """About the particles in each core, with a row for each species."""
    grid, ions = subject.fermions.grid, subject.fermions.ions
    if ions:
        return valence_by_core(ions, grid, method.intervals(grid))
    sums = (
        Lazy(np.vdot, one.core_weights(grid), subject.density.total.window(one.patch(grid)))
        for one in map(Fragment, product(*method.intervals(grid)))
    )
    return np.maximum([runner.run(*sums)], 0)


def _check_memory(method: PlaneWaveMethod, executor: Executor) -> None:
    needed = method.task_size(method.first, real=False).working_bytes
    if executor.memory and needed > executor.memory * executor.threads / executor.cores:
        raise InputError(
            f"a sampled fragment needs about {in_bytes(needed)}, more than a worker has"
        )
