"""What the cuts cost in atomic orbitals, from a few cores that are solved with wider halos."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from stdask.error_bar.reference import WIDER_HALO_SHARE
from stdask.error_bar.sampling import Sample
from stdask.errors import StdaskWarning
from stdask.job.stored import StoredResult
from stdask.parallel.executor import Runner
from stdask.solvers.kohn_sham.atomic_orbitals.fragments.method import FixedMu, FragmentMethod

# A wider fragment that needs more would also take many minutes.
_LARGEST_TASK_BYTES = 5e9
# Of a neighbour's electrons: a core without atoms still holds their tails, and errs in those.
_TAILS = 0.05


class CutError(NamedTuple):
    """The whole cell less its fragments."""

    energy: float = 0.0
    energy_error: float = 0.0
    """The standard error of that."""
    forces: float = 0.0
    """Root mean square."""


def cut_error(subject: StoredResult, count: int, seed: int, runner: Runner) -> CutError:
    own, fermions = subject.setup.method, subject.fermions
    if not isinstance(own, FragmentMethod):
        return CutError()
    fermions = own.with_own_species(fermions)
    assert fermions.ions
    wider = own.widened()
    if wider.cost(fermions, own.cores, 1, 1).task_bytes > _LARGEST_TASK_BYTES:
        message = "wider fragments would be too large, so the cuts' typical error is assumed"
        warnings.warn(message, StdaskWarning, stacklevel=5)
        energy, force = own.typical_errors
        return CutError(0.0, energy * len(fermions.ions), force)

    valences = [one.valence for one in fermions.ions.species]
    sample = Sample.draw(own.sums_around(valences, np.full(3, _TAILS)).ravel(), count, seed)
    potentials = subject.potential.by_spin()
    filling = FixedMu(subject.facts["mu"], own.smearing, 2 / len(potentials))
    before, after = (
        runner.run(*(method.lone_core(n, potentials, filling) for n in sample.numbers.tolist()))
        for method in (own, wider)
    )
    pairs = list(zip(after, before, strict=True))
    change, spread = sample.total(np.array([one.energy - other.energy for one, other in pairs]))
    forces = np.concatenate([one.forces - other.forces for one, other in pairs])
    # Boxes of two lengths may well err alike.
    unseen = wider.typical_errors[0] * len(fermions.ions)
    error = math.hypot(spread, WIDER_HALO_SHARE * change, unseen)
    return CutError(change, error, math.sqrt(np.sum(forces**2) / max(forces.size, 1)))
