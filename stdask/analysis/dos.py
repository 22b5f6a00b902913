"""A finer density of states than a run gives: from more k-points, and up to 5 eV above μ."""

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
    """The density of states in the stored potential, averaged over one solve with each method."""
    passes = []
    for method in methods:
        setup = replace(result.setup, method=method)
        fixed = FixedPotential.of_result(replace(result, setup=setup), executor, advance)
        if method is not result.setup.method:
            fixed.known = None
        passes.append(fixed.levels().dos)
        del fixed  # Free its orbitals before the next method is solved.
    end = min(dos.levels[-1] for dos in passes)
    levels = min((dos.levels for dos in passes), key=lambda levels: levels[0])
    levels = levels[levels <= end]

    def mean(values: list[Array]) -> Array:
        """Average one array from each method. Their energy axes share a step, but not a start."""
        sums = np.zeros((*values[0].shape[:-1], len(levels)))
        for dos, curves in zip(passes, values, strict=True):
            first = np.abs(levels - dos.levels[0]).argmin()
            sums[..., first:] += curves[..., : len(levels) - first]
        return sums / len(values)

    projected = [dos.projected for dos in passes if dos.projected is not None]
    total = mean([dos.total for dos in passes])
    return DensityOfStates(levels, total, mean(projected) if projected else None)
