"""A set-up in words: for a person to read, and for two runs to compare."""

import hashlib
from typing import TYPE_CHECKING

import numpy as np

from stdask.arrays import Array
from stdask.solvers.trotter.choice import chosen_factors, error_coefficient
from stdask.system.potentials import numbers

if TYPE_CHECKING:
    from stdask.setup.resolve import Setup


def summary(setup: "Setup") -> list[tuple[str, str]]:
    rows = []
    if (structure := setup.structure) and setup.ions:
        rows += [("system", f"{structure.formula}, {setup.particles:.10g} electrons")]
        rows += [("", structure.note)] if structure.note else []
        rows += [(species.symbol, species.source) for species in setup.ions.species]
    if model := setup.model:
        mu = setup.settings.system.mu
        filling = f"{setup.particles:.10g} particles" if mu is None else f"mu {mu:.10g} Ha"
        parts = [*model.parts, *([str(model.stored.path)] if model.stored else [])]
        rows += [("system", f"{model.dimension}D model, {filling}")]
        rows += [("potential", part) for part in parts or ["zero"]]
    rows += [("interaction", str(setup.interaction))]
    if delta := error_coefficient(setup.settings.method):
        factors = chosen_factors(setup.settings.method)
        x = factors and numbers(np.round([factors.x1, factors.x2, factors.x3, factors.x4], 5))
        rows += [("factors", f"{f'x = {x}, ' if x else ''}error coefficient {delta:.5g}")]
    return rows


def physics(setup: "Setup") -> dict[str, str]:
    grid, method, interaction = setup.grid, setup.settings.method, setup.interaction
    values = {
        **_structure(setup),
        **_model(setup),
        "system.boundary": "periodic" if grid.periodic else "open",
        "system.charge": setup.settings.system.charge,
        "grid.shape": list(grid.shape),
        "method.name": method.name,
        "method.z": (method.z or 0.0) if method.name == "st5" else None,
        "method.coefficients": method.coefficients,
        "method.smearing": method.smearing,
        "method.occupation": method.occupation if method.smearing else None,
        # An automatic halo has last digits in which two machines may differ.
        "method.halo": f"{setup.method.halo:.5g}",
        "method.accuracy": method.accuracy,
        "interaction.pair": f"{interaction.name} {interaction.formula}".strip(),
        "interaction.direct": str(interaction.direct).lower(),
        "interaction.xc": interaction.xc,
    }
    return {key: _text(value) for key, value in values.items() if value is not None}


def _structure(setup: "Setup") -> dict[str, object]:
    structure, system = setup.structure, setup.settings.system
    if not (structure and setup.ions):
        return {}
    checksum = _digest(structure.numbers, structure.positions, structure.cell, structure.origin)
    values: dict[str, object] = {"system.structure": f"{structure.formula}, {checksum}"}
    for symbol in (species.symbol for species in setup.ions.species):
        path = system.pseudopotentials.get(symbol)
        values[f"system.pseudopotentials.{symbol}"] = path and setup.checksums[str(path)]
        values[f"system.gaussian_nuclei.{symbol}"] = system.gaussian_nuclei.get(symbol)
    return values


def _model(setup: "Setup") -> dict[str, object]:
    if not (model := setup.model):
        return {}
    return {
        "system": "; ".join(sorted(model.parts)) or None,
        "system.potential": model.stored and setup.checksums[str(model.stored.path)],
        "system.cell": ", ".join(map(numbers, model.cell)),
        "system.origin": numbers(model.origin),
        "system.particles": setup.particles,
        "system.mu": setup.settings.system.mu,
    }


def _digest(*arrays: Array) -> str:
    """A checksum that the last bits, in which two machines may differ, hardly ever change."""
    checksum = hashlib.sha256()
    for array in arrays:
        # The odd shift keeps round numbers away from the steps of the rounding.
        checksum.update(np.floor(np.asarray(array) * 1e7 + 0.31830988).astype("<i8").tobytes())
    return f"checksum {checksum.hexdigest()[:16]}"


def _text(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)
