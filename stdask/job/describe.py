"""The contents of a result: its fields, and all that is needed to trust and repeat them."""

import platform
from importlib.metadata import version
from typing import Any

import numpy as np

import stdask
from stdask.arrays import Array
from stdask.orbitals.occupations import zero_smearing_energy
from stdask.parallel.layout import Layout
from stdask.scf.loop import difference
from stdask.scf.state import Iteration, Record
from stdask.setup.physics import physics, summary
from stdask.setup.setup import Setup
from stdask.storage.parts import part_attributes, part_variables
from stdask.storage.result import CHOICES, INPUT_OFFSET, JOB, REVISIONS, SOLVER_STATE, Contents
from stdask.storage.stores import AXES, Variable
from stdask.system.grid import Grid

_PACKAGES = ("numpy", "scipy", "ducc0", "numba", "dask", "zarr", "ase")
# Version 1 of the result format promises these attributes, whatever the method.
_ALWAYS_PRESENT = {"quadrature_error": 0.0, "error_coefficient": None}


def describe(
    setup: Setup, last: Iteration, notes: list[str], forces: Array | None, stress: Array | None
) -> Contents:
    grid, record, records = setup.grid, last.record, last.state.records
    variables = {
        **part_variables(last.density, "density", f"bohr^-{grid.dimension}"),
        **part_variables(last.potential, "potential", "hartree"),
        **coordinates(grid),
        **_history(records),
    }
    attributes: dict[str, Any] = {
        JOB: "run",
        "energy": record.energy,
        "energy_parts": record.energy_parts,
        "mu": record.mu,
        "particles": record.particles,
        "converged": record.converged,
        "iterations": len(records),
        "residual": record.residual,
        **_ALWAYS_PRESENT,
        **record.diagnostics,
        "negative_charge": record.negative_charge,
        **part_attributes(last.density),
        "warnings": notes,
    }
    attributes |= _thermodynamics(setup, record, stress)
    if forces is not None:
        variables["forces"] = Variable(("atom", "component"), forces, "hartree/bohr")
    if stress is not None:
        attributes["stress"] = stress.tolist()
    return Contents(variables, attributes) | describe_setup(setup, last.potential.layout)


def _thermodynamics(setup: Setup, record: Record, stress: Array | None) -> dict[str, float]:
    """What follows from the free energy F = E − TS and the stress, with the atoms at rest."""
    method, facts = setup.settings.method, {}
    if (entropy_term := record.diagnostics.get("entropy_term")) is not None:
        facts["zero_smearing_energy"] = zero_smearing_energy(
            record.energy, entropy_term, method.occupation, method.smearing
        )
        if method.temperature:
            facts["internal_energy"] = record.energy - entropy_term
            facts["entropy"] = -entropy_term / method.temperature
    if stress is not None and setup.structure and all(setup.grid.pbc):
        is_filled = method.is_hot or not setup.structure.vacuum_axes
        facts |= {"pressure": -float(np.trace(stress)) / 3} if is_filled else {}
    return facts


def describe_setup(setup: Setup, layout: Layout) -> Contents:
    """That part of a result which is known before anything is solved."""
    grid, variables = setup.grid, atom_variables(setup)
    attributes: dict[str, Any] = {
        "cell": grid.cell.tolist(),
        "origin": grid.origin.tolist(),
        "boundary": grid.boundary,
        "grid_shape": list(grid.shape),
        "method": setup.settings.method.name,
        **setup.description.attributes(),
        "settings": setup.resolved_settings(layout),
        "summary": [list(row) for row in summary(setup)],
        **input_attributes(setup, physics(setup)),
        "checksums": setup.checksums,
        "versions": versions(),
    }
    if (solvent := setup.interaction.solvent) and solvent.atom_radii is not None:
        variables["solvent_radii"] = Variable(("atom",), solvent.atom_radii, "bohr")
    if setup.structure:
        attributes["pbc"] = [axis not in setup.structure.open_axes for axis in range(3)]
    return Contents(variables, attributes)


def versions() -> dict[str, str]:
    packages = {package: version(package) for package in _PACKAGES}
    return {"stdask": stdask.__version__, "python": platform.python_version(), **packages}


def input_attributes(setup: Setup, texts: dict[str, str]) -> dict[str, Any]:
    """What a resume reads from a result or a checkpoint. `texts` are the set-up's `physics`."""
    return {"physics": texts, REVISIONS: setup.revisions, CHOICES: setup.choices}


def describe_restart(last: Iteration) -> Contents:
    """The restart data: the next input density minus the last output, and the solver's state."""
    offset, solver = last.state.density.map(difference, last.density), last.state.solver
    variables = part_variables(offset, INPUT_OFFSET, dtype=np.float32)
    return Contents(variables, {SOLVER_STATE: solver and solver.as_json()})


def coordinates(grid: Grid) -> dict[str, Variable]:
    """Distances along the cell vectors. Where those follow the axes, they are Cartesian."""
    starts = grid.origin @ np.linalg.inv(grid.steps)
    return {
        axis: Variable((axis,), step * (start + np.arange(points)), "bohr")
        for axis, start, points, step in zip(AXES, starts, grid.shape, grid.spacing, strict=False)
    }


def atom_variables(setup: Setup) -> dict[str, Variable]:
    if not (setup.structure and setup.ions):
        return {}
    return {
        "atomic_numbers": Variable(("atom",), setup.structure.numbers),
        "positions": Variable(("atom", "component"), setup.structure.positions, "bohr"),
        "valences": Variable(("atom",), setup.ions.valences),
        **{key: Variable(("atom",), values) for key, values in setup.structure.names.items()},
    }


def _history(records: tuple[Record, ...]) -> dict[str, Variable]:
    def column(values: list[Any], units: str | None = None) -> Variable:
        return Variable(("iteration",), np.array(values), units)

    return {
        "iteration": column(list(range(1, len(records) + 1))),
        "history_energy": column([record.energy for record in records], "hartree"),
        "history_mu": column([record.mu for record in records], "hartree"),
        "history_residual": column([record.residual for record in records]),
        **{
            f"history_{name}": column([record.diagnostics.get(name, 0) for record in records])
            for name in ("time_nodes", *records[-1].diagnostics)
        },
        "history_seconds": column([sum(record.seconds.values()) for record in records], "s"),
        **{
            f"history_seconds_{phase}": column([record.seconds[phase] for record in records], "s")
            for phase in records[-1].seconds
        },
    }
