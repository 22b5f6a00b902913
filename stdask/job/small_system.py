"""The loop for a system that fits into one task, as a basis is fitted to."""

from collections import deque
from itertools import islice

from stdask.arrays import Array
from stdask.input.settings import InteractionSettings, Settings
from stdask.job.assemble import assemble, rough_density
from stdask.job.start import normalised
from stdask.parallel.executor import Runner
from stdask.parallel.layout import Layout
from stdask.scf.loop import iterate
from stdask.scf.problem import Convergence, Problem
from stdask.scf.state import State
from stdask.setup.interaction import resolve_interaction
from stdask.setup.setup import Setup
from stdask.solvers.interface import Fermions, Method

# The potential need only be one that such atoms could have.
_TOLERANCE, _MOST_ITERATIONS = 4e-3, 12


def converge(fermions: Fermions, method: Method, xc: str, runner: Runner) -> tuple[Array, float]:
    """The potential and μ of fermions that the method has `sampled`."""
    interaction = resolve_interaction(InteractionSettings(xc=xc), 3, periodic=True, charged=True)
    setup = Setup(Settings.model_construct(), fermions, method, interaction, {})
    layout = Layout.whole(fermions.grid.shape)
    start = State(normalised(rough_density(setup, layout), setup, runner))
    problem = assemble(setup, layout, runner)
    assert isinstance(problem, Problem)
    steps = iterate(problem, start, Convergence(_TOLERANCE), runner)
    [last] = deque(islice(steps, _MOST_ITERATIONS), maxlen=1)
    return runner.run(last.potential.total.gathered())[0], last.record.mu
