"""What a result says of its electrons beyond their density: charges, dipole, exchange, levels."""

from typing import Any

from stdask.job.calculation import Calculation
from stdask.job.fixed_potential import FixedPotential
from stdask.job.observables.dipole import density_for_dipole, dipole, work_functions
from stdask.scf.state import Iteration
from stdask.solvers.levels import LevelSolver
from stdask.storage.levels import describe_levels
from stdask.storage.result import Contents
from stdask.storage.stores import Variable
from stdask.system.pairs import Contact


def charges_and_moments(calculation: Calculation, last: Iteration) -> Contents:
    setup, attributes = calculation.setup, dict[str, Any]()
    if not setup.ions:
        return Contents({}, {})
    variables = {"charges": Variable(("atom",), calculation.charges(last.density))}
    if setup.fermions.spin:
        variables["local_moments"] = Variable(("atom",), calculation.local_moments(last.density))
    if not all(setup.grid.pbc):
        density = density_for_dipole(last, setup.grid, calculation.symmetry)
        moment = dipole(density, setup.ions, setup.grid, calculation.executor)
        attributes["dipole"] = moment.tolist()
        if setup.grid.boundary == "slab" and setup.fermions.electric_field is None:
            if solvation := calculation.solvation:
                apparent, grid = solvation.apparent_density(density)
                moment = dipole(apparent, setup.ions, grid, calculation.executor)
            attributes["work_functions"] = work_functions(moment, last.record.mu, setup.grid)
    return Contents(variables, attributes)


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


def levels(calculation: Calculation, last: Iteration) -> Contents:
    if not isinstance(calculation.problem.solver, LevelSolver):
        return Contents({}, {})
    fixed = FixedPotential.of_run(calculation, last)
    return describe_levels(fixed.levels(thrifty=True), fixed.gap(), calculation.setup.ions)
