"""The error of cutting a cell in atomic orbitals, from a few fragments solved with wider halos."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from stdask.error_bar.lone_core import FixedMu, lone_core
from stdask.error_bar.reference import WIDER_HALO_SHARE
from stdask.error_bar.sampling import Sample
from stdask.errors import StdaskWarning
from stdask.job.stored import StoredResult
from stdask.parallel.executor import Runner
from stdask.solvers.kohn_sham.atomic_orbitals.cost import atomic_orbital_cost
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.method import FragmentMethod

# The memory limit of one wider fragment. A larger one would also take many minutes.
_LARGEST_TASK_BYTES = 5e9
# A core without atoms still holds about this share of a neighbour's electrons, and errs in those.
_TAILS = 0.05


class CutError(NamedTuple):
    """The estimated result of the uncut cell minus that of its fragments, in atomic units."""

    energy: float = 0.0
    energy_error: float = 0.0
    """The standard error of `energy`."""
    forces: float = 0.0
    """The root mean square difference of the force components."""


def cut_error(subject: StoredResult, count: int, seed: int, runner: Runner) -> CutError:
    usual, fermions = subject.setup.method, subject.fermions
    if not isinstance(usual, FragmentMethod):
        return CutError()
    fermions = usual.with_own_species(fermions)
    assert fermions.ions
    wider = usual.widened()
    if atomic_orbital_cost(wider, fermions).task_bytes > _LARGEST_TASK_BYTES:
        message = "wider fragments would be too large, so the cuts' typical error is assumed"
        warnings.warn(message, StdaskWarning, stacklevel=5)
        energy, force = usual.typical_errors
        return CutError(0.0, energy * len(fermions.ions), force)

    valences = [species.valence for species in fermions.ions.species]
    sample = Sample.draw(usual.sums_around(valences, np.full(3, _TAILS)).ravel(), count, seed)
    potentials = subject.potential.by_spin()
    filling = FixedMu(subject.facts["mu"], usual.smearing, 2 / len(potentials))
    before, after = (
        runner.run(*(lone_core(method, n, potentials, filling) for n in sample.numbers.tolist()))
        for method in (usual, wider)
    )
    pairs = list(zip(after, before, strict=True))
    change, spread = sample.total(np.array([new.energy - old.energy for new, old in pairs]))
    forces = np.concatenate([new.forces - old.forces for new, old in pairs])
    # Boxes of two lengths may well err alike.
    unseen = wider.typical_errors[0] * len(fermions.ions)
    error = math.hypot(spread, WIDER_HALO_SHARE * change, unseen)
    return CutError(change, error, math.sqrt(np.sum(forces**2) / max(forces.size, 1)))
