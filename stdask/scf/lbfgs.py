"""The step of limited-memory BFGS: Nocedal and Wright, Numerical Optimization, algorithm 7.4.

The history has gradients g_i and steps s_i. Both loops of the algorithm work on the small matrix
s_i · g_j, so that the fields are combined only twice.
"""

from collections.abc import Callable

import numpy as np

from stdask.arrays import Array
from stdask.parallel.executor import Runner
from stdask.parallel.field import Field
from stdask.parallel.lazy import Lazy
from stdask.scf.history import History, combined, dots
from stdask.terms.parts import Density


def slopes_along(history: History, gradient: Field) -> Lazy:
    """The dot product s_i · g of the gradient with each earlier step."""
    return gradient.map(dots, [step.total for step in history.steps]).total()


def is_convex(history: History, slopes: Array) -> bool:
    """Whether the energy's slope has risen along the last step, which BFGS requires."""
    return not history.steps or slopes[-1] > history.overlaps[-1, -1]


def lbfgs_step(
    history: History,
    gradient: Field,
    slopes: Array,
    precondition: Callable[[Field], Field],
    runner: Runner,
) -> Field:
    """The step −H g, where the estimate H of the inverse Hessian starts from the preconditioner."""
    # s_i · y_j, for the changes y_j = g_(j+1) − g_j. Only the upper triangle is known, and needed.
    curvatures = np.triu(np.diff(np.column_stack([history.overlaps, slopes]), axis=1))
    alphas = np.linalg.solve(curvatures, slopes)
    *weights, weight = np.diff([0, *alphas, 1])
    reduced = combined(Density.of(gradient), weight, np.array(weights), history.residuals)
    estimate = precondition(reduced.total)
    gradients = [earlier.total for earlier in history.residuals]
    [along] = runner.run(estimate.map(dots, [*gradients, gradient]).total(), keep=[estimate])
    shares = np.linalg.solve(curvatures.T, np.diag(curvatures) * alphas - np.diff(along))
    return combined(Density.of(estimate), -1.0, -shares, history.steps).total
