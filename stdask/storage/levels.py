"""The density of states and the levels, as variables of a result."""

from typing import Any

import numpy as np

from stdask.arrays import Array
from stdask.orbitals.dos import DensityOfStates
from stdask.orbitals.mesh_levels import BandGap, MeshLevels
from stdask.pseudopotentials.ions import Ions
from stdask.solvers.levels import ElectronicStructure
from stdask.storage.result import Contents
from stdask.storage.stores import Variable, read_whole

BY_BAND = ("spin", "kpoint", "band")


def describe_levels(
    levels: ElectronicStructure, gap: BandGap | None, ions: Ions | None
) -> Contents:
    variables, mesh = dos_variables(levels.dos, ions), levels.mesh
    if mesh is None:
        return Contents(variables, {})
    variables |= band_variables(mesh.eigenvalues, mesh.kpoints)
    variables["occupations"] = Variable(BY_BAND, mesh.occupations)
    variables["kpoint_weights"] = Variable(("kpoint",), mesh.weights)
    return Contents(variables, gap_attributes(gap))


def dos_variables(dos: DensityOfStates, ions: Ions | None) -> dict[str, Variable]:
    variables = {
        "level": Variable(("level",), dos.levels, "hartree"),
        "dos": Variable(("spin", "level"), dos.total, "hartree^-1"),
    }
    if ions and dos.projected is not None:
        elements = list(dict.fromkeys(species.symbol for species in ions.species))
        variables |= {
            "element": Variable(("element",), np.array(elements)),
            "l": Variable(("l",), np.arange(dos.projected.shape[2])),
            "pdos": Variable(("spin", "element", "l", "level"), dos.projected, "hartree^-1"),
        }
    return variables


def band_variables(eigenvalues: Array, kpoints: Array) -> dict[str, Variable]:
    return {
        "eigenvalues": Variable(BY_BAND, eigenvalues, "hartree"),
        "kpoints": Variable(("kpoint", "component"), kpoints),
    }


def gap_attributes(gap: BandGap | None) -> dict[str, float]:
    if gap is None:
        return {}
    edges = {"direct_gap": gap.direct, "valence_edge": gap.valence_edge} if gap.size else {}
    return {"band_gap": gap.size, **edges}


def read_dos(store: Any) -> DensityOfStates | None:
    """The density of states in a Zarr group or an xarray Dataset. Early results have none."""
    if "dos" not in store:
        return None
    projected = read_whole(store["pdos"]) if "pdos" in store else None
    return DensityOfStates(read_whole(store["level"]), read_whole(store["dos"]), projected)


def read_levels(store: Any) -> ElectronicStructure | None:
    if not (dos := read_dos(store)):
        return None
    if "occupations" not in store:
        return ElectronicStructure(dos, None)
    names = ("eigenvalues", "occupations", "kpoints", "kpoint_weights")
    return ElectronicStructure(dos, MeshLevels(*(read_whole(store[name]) for name in names)))
