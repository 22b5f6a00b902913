"""What decides a converged answer, in a form that two runs can compare."""

import hashlib
from typing import TYPE_CHECKING

import numpy as np

from stdask.arrays import Array
from stdask.job.choose_method import chosen_factors

if TYPE_CHECKING:
    from stdask.job.setup import Setup


def physics(setup: "Setup") -> dict[str, str]:
    grid, method, system = setup.grid, setup.settings.method, setup.settings.system
    factors = chosen_factors(method)
    potentials = {
        f"system.pseudopotentials.{one.symbol}": setup.checksums[str(path)]
        for one in setup.ions.species
        if (path := system.pseudopotentials.get(one.symbol))
    }
    nuclei = {f"system.gaussian_nuclei.{key}": w for key, w in system.gaussian_nuclei.items()}
    structure = setup.structure
    values = {
        "system.structure": f"{structure.formula}, "
        + digest(structure.numbers, structure.positions, grid.cell, grid.origin),
        "system.boundary": "periodic" if grid.periodic else "open",
        "system.charge": system.charge,
        **potentials,
        **nuclei,
        "grid.shape": list(grid.shape),
        "method.name": method.name,
        "method.z": factors.x1 - factors.x2 if factors and method.name == "st5" else None,
        "method.coefficients": method.coefficients,
        "method.smearing": method.smearing,
        "method.occupation": method.occupation if method.smearing else None,
        "method.halo": setup.method.halo,
        "method.accuracy": method.accuracy,
        "interaction.xc": setup.settings.interaction.xc,
    }
    return {key: _text(value) for key, value in values.items() if value is not None}


def digest(*arrays: Array) -> str:
    """A checksum that the last bits, in which two machines may differ, hardly ever change."""
    checksum = hashlib.sha256()
    for array in arrays:
        # The odd shift keeps round numbers away from the steps of the rounding.
        checksum.update(np.floor(np.asarray(array) * 1e7 + 0.31830988).astype("<i8").tobytes())
    return f"checksum {checksum.hexdigest()[:16]}"


def _text(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)
