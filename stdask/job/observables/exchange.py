"""Dirac's exchange energy of a model in one or two dimensions, beside the local one."""

from stdask.job.calculation import Calculation
from stdask.scf.state import Iteration
from stdask.storage.result import Contents
from stdask.system.pairs import Contact


def exchange_energies(calculation: Calculation, last: Iteration) -> Contents:
    """Dirac's and the local exchange energy, or nothing if they do not apply or would take long."""
    setup, record, pair = calculation.setup, last.record, calculation.setup.interaction.pair
    applies = setup.grid.dimension < 3 and setup.interaction.xc == "exchange" and record.converged
    matrix = setup.method.one_body(setup.fermions, last.potential, record.mu, calculation.executor)
    if not (applies and pair) or isinstance(matrix, str):
        return Contents({}, {})
    local = record.energy_parts["xc"]
    dirac = local if isinstance(pair, Contact) else matrix.exchange_energy(pair, last.density.total)
    if dirac is None:
        return Contents({}, {})
    return Contents({}, {"exchange_energies": {"dirac": dirac, "local": local}})
