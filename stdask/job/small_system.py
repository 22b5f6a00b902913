"""A rough self-consistent loop for the small systems to which a basis is fitted."""

from stdask.arrays import Array
from stdask.input.settings import InteractionSettings, Settings
from stdask.job.assemble import assemble, rough_density
from stdask.job.start import normalised
from stdask.parallel.executor import Runner
from stdask.parallel.layout import Layout
from stdask.scf.loop import last_iteration
from stdask.scf.problem import Convergence, Problem
from stdask.scf.state import State
from stdask.setup.interaction import resolve_interaction
from stdask.setup.setup import Setup
from stdask.solvers.interface import Fermions, Method

# The loop stops early, because a basis can be fitted to any potential that such atoms could have.
_TOLERANCE, _MOST_ITERATIONS = 4e-3, 12


def converge(fermions: Fermions, method: Method, xc: str, runner: Runner) -> tuple[Array, float]:
    """The roughly self-consistent potential and μ. `fermions` must come from `method.sampled`."""
    interaction = resolve_interaction(InteractionSettings(xc=xc), 3, periodic=True, charged=True)
    setup = Setup(Settings.model_construct(), fermions, method, interaction, {})
    layout = Layout.whole(fermions.grid.shape)
    start = State(normalised(rough_density(setup, layout), setup, runner))
    problem = assemble(setup, layout, runner)
    assert isinstance(problem, Problem)
    last = last_iteration(problem, start, Convergence(_TOLERANCE), runner, _MOST_ITERATIONS)
    return runner.run(last.potential.total.gathered())[0], last.record.mu
