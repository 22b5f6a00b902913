"""Two terms that add parts to the density, and the line that lists them in a run."""

from toy_terms.kinetic_coupling import KineticCoupling
from toy_terms.shell_penalty import ShellPenalty


def with_toys(setup, *_):
    """Stands in for `job.assemble._optional_terms`."""
    return [KineticCoupling(0.5, setup.grid), ShellPenalty(2.0, setup.ions)]
