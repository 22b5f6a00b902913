"""A finer density of states than a run gives: from more k-points, and up to the window's top."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stdask.arrays import Array
from stdask.job.fixed_potential import FixedPotential
from stdask.job.stored import StoredResult
from stdask.orbitals.dos import DensityOfStates
from stdask.parallel.executor import Advance, Executor
from stdask.solvers.interface import Method


def mean_dos(
    result: StoredResult, methods: Sequence[Method], executor: Executor, advance: Advance | None
) -> DensityOfStates:
    """Over a pass of each of the methods of `Method.for_dos`, one after the other."""
    found = []
    for method in methods:
        fixed = FixedPotential.of_result(
            replace(result, setup=replace(result.setup, method=method)), executor, advance
        )
        if method is not result.setup.method:
            fixed.known = None
        found.append(fixed.levels().dos)
        del fixed  # with its orbitals
    end = min(one.levels[-1] for one in found)
    levels = min((one.levels for one in found), key=lambda levels: levels[0])
    levels = levels[levels <= end]

    def mean(values: list[Array]) -> Array:
        """All axes have the same steps from μ, but each begins below its own lowest level."""
        sums = np.zeros((*values[0].shape[:-1], len(levels)))
        for one, own in zip(found, values, strict=True):
            first = np.abs(levels - one.levels[0]).argmin()
            sums[..., first:] += own[..., : len(levels) - first]
        return sums / len(values)

    projected = [one.projected for one in found if one.projected is not None]
    total = mean([one.total for one in found])
    return DensityOfStates(levels, total, mean(projected) if projected else None)
