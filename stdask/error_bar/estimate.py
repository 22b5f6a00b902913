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
from stdask.solvers.kohn_sham.plane_waves.cost import task_sizes
from stdask.solvers.kohn_sham.plane_waves.method import PlaneWaveMethod
from stdask.words import in_bytes

DEFAULT_FRAGMENTS, DEFAULT_FRAGMENTS_WITH_ORBITALS = 6, 3
# The next five describe errors that no sample shows. Each comment starts with the part of
# workflows/validation/error_bars.py that measures it.
# `boxes`: the error of the sampled boxes, or of a whole cell's k-points, over `error_scale`.
_BOX_ERROR = 8e-5
# `passes`: the error of making only one pass, over `error_scale` times the distance².
_ONE_PASS_ERROR = 0.05
# `passes`: where ∫n²/N exceeds this, in bohr⁻³, the error of one pass grows as k_F² does.
_DENSE = 0.05
# `rounding`: the error that the rounded xc term of these methods leaves, over `error_scale`.
_WITH_ROUNDED_XC, _ROUNDING_ERROR = ("st7", "st5-inf"), 4e-3
# `elements`: how the error without orbitals differs between elements, in hartree per electron.
_UNSEEN_ERROR = 0.03
# workflows/validation/basis_errors.py: the share by which one pass in a box misjudges a basis.
_BASIS_SHARE = 0.15
# Aluminium's Fermi wave number, in 1/bohr. The xc term keeps errors as large in thinner gases.
_LEAST_WAVE_NUMBER = 0.9


@dataclass(frozen=True)
class Estimate:
    """What `stdask.check` finds, in Hartree atomic units. `estimate["energy"]` works too."""

    energy: float
    """The estimated Kohn–Sham energy of the whole system."""
    energy_error: float
    """The standard error of `energy`: the sampling error and the method's errors, in quadrature."""
    distance: float
    """∫|n − n′|/N between the result's density n and the density n′ of the sampled fragments."""
    fragments: int
    """How many fragments were solved."""
    sampling_error: float = 0.0
    force_error: float | None = None
    """The root mean square error of the force components, for a Kohn–Sham result."""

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
        return _basis_estimate(subject, count, seed, executor, advance)
    method = subject.setup.method
    plane_waves = method if isinstance(method, PlaneWaveMethod) else None
    if plane_waves and not plane_waves.is_cut:
        return Estimate(facts["energy"], 0.0, 0.0, 0, force_error=0.0 if fermions.ions else None)
    if not plane_waves and facts["settings"]["system"].get("magnetization") is not None:
        raise InputError("a fixed magnetization can be checked only for the method kohn-sham")
    better = widened(plane_waves) if plane_waves else default_method(subject)
    _check_memory(better, executor)
    count = count or (DEFAULT_FRAGMENTS_WITH_ORBITALS if plane_waves else DEFAULT_FRAGMENTS)
    sizes = _sizes(subject, better, executor)
    sample = Sample.draw(sizes.sum(axis=0), count, seed)

    survey, force_error = Survey.of(subject, better, sample, executor, advance), None
    changes = survey.density_changes()
    if plane_waves:
        again = Survey.of(subject, plane_waves, sample, executor, advance)
        before = again.band_energies()
        if fermions.ions:
            errors = survey.forces(changes) - again.forces(again.density_changes())
            force_error = math.sqrt(np.sum(errors**2) / max(errors.size, 1))
    else:
        before = survey.stored_band_energies()
    change, sampling_error = sample.total(survey.band_energies() - before)
    if not plane_waves:  # A sample's spread says nothing of an element that it has missed.
        unseen = sum(map(sample.shortfall, sizes))
        sampling_error = math.hypot(sampling_error, _UNSEEN_ERROR * unseen)
    distance = sample.total(survey.distances(changes))[0] / facts["particles"]

    scale = error_scale(subject)
    density = sample.total(survey.squared_densities())[0] / facts["particles"]
    hardness = max(density / _DENSE, 1) ** (2 / 3) if fermions.ions else 1
    rounded = subject.method_settings.name in _WITH_ROUNDED_XC
    unsampled_errors = [
        _BOX_ERROR * scale,
        _ONE_PASS_ERROR * scale * hardness * distance**2,
        _ROUNDING_ERROR * scale * rounded,
    ]
    of_halo = WIDER_HALO_SHARE * change if plane_waves else 0
    error = math.hypot(sampling_error, *unsampled_errors, of_halo)
    return Estimate(
        facts["energy"] + change, error, distance, len(sample.numbers), sampling_error, force_error
    )


def _basis_estimate(
    subject: StoredResult, count: int | None, seed: int, executor: Executor, advance: Advance | None
) -> Estimate:
    method, count = small_boxes(subject), count or DEFAULT_FRAGMENTS_WITH_ORBITALS
    _check_memory(method, executor)
    of_basis = basis_error(subject, method, count, seed, executor, advance)
    of_cuts = cut_error(subject, count, seed, executor)
    return Estimate(
        subject.facts["energy"] + of_basis.energy + of_cuts.energy,
        math.hypot(of_basis.sampling_error, _BASIS_SHARE * of_basis.energy, of_cuts.energy_error),
        of_basis.distance,
        of_basis.fragments,
        of_basis.sampling_error,
        math.hypot(of_basis.forces, of_cuts.forces),
    )


def error_scale(subject: StoredResult) -> float:
    """The energy N k_F², in hartree. The errors that no sample shows are proportional to it."""
    wave_number, xc = subject.fermions.wave_number, subject.facts["settings"]["interaction"]["xc"]
    # Only electrons have correlation. The units of any other model are its own.
    if subject.fermions.ions or xc not in ("none", "exchange"):
        wave_number = max(wave_number, _LEAST_WAVE_NUMBER)
    return float(subject.facts["particles"] * wave_number**2)


def _sizes(subject: StoredResult, method: PlaneWaveMethod, runner: Runner) -> Array:
    """Roughly how many particles each fragment's core holds, with a row for each species."""
    grid, ions = subject.fermions.grid, subject.fermions.ions
    if ions:
        return valence_by_core(ions, grid, method.intervals(grid))
    sums = (
        Lazy(np.vdot, box.core_weights(grid), subject.density.total.window(box.patch(grid)))
        for box in map(Fragment, product(*method.intervals(grid)))
    )
    return np.maximum([runner.run(*sums)], 0)


def _check_memory(method: PlaneWaveMethod, executor: Executor) -> None:
    _, largest = task_sizes(method.first, method.cutoff, method.smearing, method.cuts, real=False)
    needed = largest.working_bytes
    if executor.memory and needed > executor.memory * executor.threads / executor.cores:
        raise InputError(
            f"a sampled fragment needs about {in_bytes(needed)}, more than a worker has"
        )
