"""The result that an analysis starts from, and the metadata that the analysis copies from it."""

import warnings
from typing import Any

import stdask
from stdask.errors import StdaskWarning
from stdask.job.describe import atom_variables, coordinates
from stdask.job.fixed_potential import require_orbitals
from stdask.job.stored import StoredResult
from stdask.orbitals.dos import DensityOfStates
from stdask.storage.levels import dos_variables
from stdask.storage.result import CONTENT, Contents

_COPIED = ("mu", "particles", "converged", "method", "cell", "origin", "boundary")


def with_levels(result: Any) -> StoredResult:
    """Open a result that must have orbitals, with a warning if it is not converged."""
    stored = StoredResult.of(result)
    require_orbitals(stored.setup, stored.has_orbitals)
    if not stored.facts["converged"]:
        message = "the result is not converged, and neither are its levels"
        warnings.warn(message, StdaskWarning, stacklevel=3)
    return stored


def as_bands(bands: Contents, result: StoredResult) -> Contents:
    return bands | _about(result, "bands")


def as_dos(dos: DensityOfStates, result: StoredResult) -> Contents:
    return Contents(dos_variables(dos, result.setup.ions), {}) | _about(result, "dos")


def as_orbitals(orbitals: Contents, result: StoredResult) -> Contents:
    """The contents of a store of orbitals, with the grid and atoms that plot and export need."""
    setup = result.setup
    variables = coordinates(setup.grid) | atom_variables(setup)
    place = Contents(variables, {"grid_shape": list(setup.grid.shape)})
    return orbitals | place | _about(result, "orbitals")


def _about(result: StoredResult, content: str) -> Contents:
    attributes = {name: result.facts[name] for name in _COPIED}
    if structure := result.setup.structure:
        attributes |= {"formula": structure.formula, "pbc": list(result.setup.grid.pbc)}
    return Contents({}, attributes | {CONTENT: content, "versions": {"stdask": stdask.__version__}})
