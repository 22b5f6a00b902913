"""What a result says: its fields, and all that is needed to trust and repeat them."""

import platform
from importlib.metadata import version
from typing import Any

import numpy as np

import stdask
from stdask.io.result import AXES, Result, Variable
from stdask.job.choose_method import error_coefficient
from stdask.job.setup import Setup
from stdask.scf.loop import Iteration, Record

_PACKAGES = ("numpy", "scipy", "ducc0", "numba", "dask", "zarr", "ase")


def describe(setup: Setup, last: Iteration, notes: list[str]) -> Result:
    grid, record, records = setup.grid, last.record, last.state.records
    axes = AXES[: grid.dimension]
    variables = {
        "density": Variable(axes, last.density, f"bohr^-{grid.dimension}"),
        "potential": Variable(axes, last.potential, "hartree"),
        **{
            axis: Variable((axis,), step * np.arange(points), "bohr")
            for axis, points, step in zip(axes, grid.shape, grid.spacing, strict=True)
        },
        "atomic_numbers": Variable(("atom",), setup.structure.numbers),
        "positions": Variable(("atom", "component"), setup.structure.positions, "bohr"),
        "valences": Variable(("atom",), setup.ions.valences),
        **_history(records),
    }
    attributes: dict[str, Any] = {
        "energy": record.energy,
        "energy_parts": record.energy_parts,
        "mu": record.mu,
        "particles": record.particles,
        "converged": record.converged,
        "iterations": len(records),
        "residual": record.residual,
        "quadrature_error": record.quadrature_error,
        "negative_charge": record.negative_charge,
        "cell": grid.cell.tolist(),
        "origin": grid.origin.tolist(),
        "boundary": "periodic" if grid.periodic else "open",
        "method": setup.method.factorization.name,
        "error_coefficient": error_coefficient(setup.settings.method),
        "potentials": {species.symbol: species.source for species in setup.ions.species},
        "settings": setup.resolved_settings(last.potential.layout),
        "warnings": notes,
        "checksums": setup.checksums,
        "versions": {
            "stdask": stdask.__version__,
            "python": platform.python_version(),
            **{package: version(package) for package in _PACKAGES},
        },
    }
    return Result(variables, attributes)


def _history(records: tuple[Record, ...]) -> dict[str, Variable]:
    def column(values: list[Any], units: str | None = None) -> Variable:
        return Variable(("iteration",), np.array(values), units)

    return {
        "iteration": column(list(range(1, len(records) + 1))),
        "history_energy": column([record.energy for record in records], "hartree"),
        "history_mu": column([record.mu for record in records], "hartree"),
        "history_residual": column([record.residual for record in records]),
        "history_time_nodes": column([record.time_nodes for record in records]),
        "history_seconds": column([sum(record.seconds.values()) for record in records], "s"),
        **{
            f"history_seconds_{phase}": column([record.seconds[phase] for record in records], "s")
            for phase in records[-1].seconds
        },
    }
