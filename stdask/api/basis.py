"""A basis for one pseudopotential file, as `stdask basis` makes it."""

from collections.abc import Callable

from stdask.bases.basis import Basis
from stdask.job.small_system import converge
from stdask.parallel.executor import Advance, Runner
from stdask.pseudopotentials.species import Species
from stdask.solvers.interface import Workshop
from stdask.solvers.kohn_sham.fitting.fit import found_or_fitted


def basis_for(
    species: Species, size: str, runner: Runner, begin: Callable[[str], None], advance: Advance
) -> Basis:
    return found_or_fitted(species, size, Workshop(converge, runner, begin, advance))
