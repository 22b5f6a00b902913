"""The constraints of a relaxation beyond fixed coordinates, as a part of its result."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import dict2constraint
from ase.io.jsonio import decode, encode

from stdask.storage.result import Contents, grid_of
from stdask.storage.stores import Variable, read_whole
from stdask.structures.given_atoms import GivenAtoms

CONSTRAINTS_KEY = "relax.constraints"


def describe_constraints(given: GivenAtoms | None) -> Contents:
    if not given:
        return Contents({}, {})
    offsets = Variable(("atom", "component"), given.offsets, "bohr")
    facts = {
        "json": encode(given.atoms.constraints),
        "cell": given.atoms.cell.tolist(),
        "pbc": given.atoms.pbc.tolist(),
        "first_cell": given.first_cell.tolist(),
    }
    return Contents({"constraint_offsets": offsets}, {"constraints": facts})


def read_constraints(store: Any) -> GivenAtoms | None:
    if not (facts := store.attrs.get("constraints")):
        return None
    atoms = Atoms(read_whole(store["atomic_numbers"]), cell=facts["cell"], pbc=facts["pbc"])
    atoms.constraints = list(map(dict2constraint, decode(facts["json"], always_array=False)))
    offsets = read_whole(store["constraint_offsets"])
    return GivenAtoms(atoms, offsets, np.array(facts["first_cell"]), grid_of(store).pbc)
