"""The set-up of a run of stdask 0.1, worked out from the texts of its `physics`.

The rules and the numbers here are those of that version, and must never follow a later default.
"""

import json
import math
import re
import warnings
from ast import literal_eval
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from stdask.bases.files import as_document, from_document
from stdask.bases.library import first_fitted
from stdask.errors import InputError, StdaskWarning
from stdask.input.pseudopotentials import BEFORE_ERRATUM
from stdask.input.settings import Settings
from stdask.orbitals.kpoints import rotated_offsets
from stdask.pseudopotentials.builtin import WITH_ERRATUM
from stdask.setup.physics import digest, physics, structure_text
from stdask.setup.resolve import open_among, resolve
from stdask.setup.setup import Choices, Setup
from stdask.setup.spin import moments_by_element
from stdask.solvers.family import family_of
from stdask.solvers.interface import Fermions
from stdask.storage.constraints import CONSTRAINTS_KEY
from stdask.structures.constraints import names_of
from stdask.structures.load import load_structure
from stdask.system.elements import NONMETALS

Physics = Mapping[str, str]

UNCOMPARED_KEY = "method.kpoint_offsets"
"""Not every run has stored this key. The mesh and the cell, which a resume compares, fix it."""
_SODIUM, _MOMENTS = "system.pseudopotentials.Na", "system.magnetic_moments"
_WARNINGS = {
    "system.pseudopotentials": "the built-in Na from before its erratum, and keeps it. New runs "
    "have the corrected Na, so do not compare their energies with this one's",
    _MOMENTS: "the default magnetic moments of its elements, and keeps them. A new run starts "
    "from others, and may end in another magnetic state",
}


def migrated(given: Settings, stored: Physics) -> Setup:
    """The set-up that continues a run. An input that does not fit the run is resolved afresh."""
    choices = None
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        choices = _choices(given, stored) if given.system.structure is not None else None
    if not choices:
        return resolve(given)
    for key in _WARNINGS.keys() & choices["keys"].keys():
        message = f"this run began with {_WARNINGS[key]}; --overwrite starts afresh"
        warnings.warn(message, StdaskWarning, stacklevel=2)
    # Such a run is never revised, and the checkpoints that it goes on to write are migrated too.
    return replace(resolve(given, choices=choices), given=None, revisions=None, choices=None)


def constrained_as_begun(setup: Setup, stored: Physics) -> Setup:
    """The set-up without constraints beyond fixed coordinates, if its relaxation began without."""
    began_without = "relax" in stored and CONSTRAINTS_KEY not in stored
    if not began_without or "constraints" in setup.settings.relax.model_fields_set:
        return setup
    if constrained := setup.structure and setup.structure.constrained:
        warnings.warn(
            f"this relaxation was begun without {names_of(constrained.constraints)}, and "
            "goes on without; --overwrite starts afresh, and keeps to them",
            StdaskWarning,
            stacklevel=2,
        )
    keys = {CONSTRAINTS_KEY: False}
    given = setup.given and setup.given.with_keys(keys)
    return replace(setup, settings=setup.settings.with_keys(keys), given=given)


def was_taken_for_metal(fermions: Fermions) -> bool:
    """Whether stdask 0.1 gave this system's boxes the k-point of `method.metal = true`."""
    assert fermions.ions
    matter = family_of("kohn-sham").kind_of_matter(fermions)
    is_insulator = matter == "insulator" and fermions.ions.among(NONMETALS).all()
    return matter == "metal" or (fermions.spin and not is_insulator)


def _choices(given: Settings, stored: Physics) -> Choices | None:
    electrons = {
        "system.charge": float(stored.get("system.charge", 0)),
        "system.spin": "system.spin" in stored,
        "system.magnetization": None,
        "method.smearing": float(stored.get("method.smearing", 0)),
    }
    if given.method.is_hot and "method.cutoff" in stored:  # It did not rise with the temperature.
        electrons["method.cutoff"] = float(stored["method.cutoff"])
    keys = open_among(electrons, given)
    if not _has_structure(given, stored):  # Files were read as listed, and no box was enlarged.
        reading = {"system.as_listed": True, "system.boundary": stored["system.boundary"]}
        keys |= open_among(reading, given)
        if not _has_structure(given.with_keys(keys), stored):
            return None
    setup = resolve(given.with_keys(keys), load_structure(given.with_keys(keys).system))
    keys |= _sodium_keys(setup, stored) | _moment_keys(setup, stored)
    choices = setup.choices
    assert choices
    if "method.kpoints" in stored and given.method.name == "kohn-sham":
        choices = _kohn_sham_choices(given.with_keys(keys), setup, stored)
    choices["keys"] |= keys
    if _MOMENTS in keys:
        del choices["moments"]
    if "interaction.solvent_radii" not in stored:  # Each atom had the radius of its element.
        choices.pop("solvent_radii", None)
    return choices


def _has_structure(settings: Settings, stored: Physics) -> bool:
    with suppress(InputError):
        return structure_text(load_structure(settings.system)) == stored.get("system.structure")
    return False


def _sodium_keys(setup: Setup, stored: Physics) -> dict[str, Any]:
    """The key that restores sodium from before the erratum, if the stored run used that one."""
    is_named = _SODIUM in stored or "system.gaussian_nuclei.Na" in stored
    if is_named or physics(setup).get(_SODIUM) != WITH_ERRATUM:
        return {}
    given = setup.settings.system.pseudopotentials
    by_element = given if isinstance(given, dict) else {}
    return {"system.pseudopotentials": by_element | {"Na": BEFORE_ERRATUM}}


def _moment_keys(setup: Setup, stored: Physics) -> dict[str, Any]:
    """The key that restores starting moments by element, if the stored run began with those."""
    assert setup.ions
    by_element = moments_by_element(setup.ions)
    checksum = digest(np.take([*by_element.values()], setup.ions.kinds))
    has_changed = stored.get(_MOMENTS) == checksum != physics(setup).get(_MOMENTS)
    return open_among({_MOMENTS: by_element}, setup.settings) if has_changed else {}


def _kohn_sham_choices(settings: Settings, fresh: Setup, stored: Physics) -> Choices:
    """The choices of a Kohn–Sham run of 0.1. `fresh` is its set-up with the present defaults."""
    # The text is such as "1 x 1 x 5 boxes of 24 x 24 x 96 points".
    numbers = [int(number) for number in re.findall(r"\d+", stored.get("method.fragment", "1 1 1"))]
    counts, box_lengths, grid = numbers[:3], numbers[3:6], fresh.grid
    lengths = (grid.spacing * grid.shape).tolist()
    edges = [length / n if n > 1 else math.inf for length, n in zip(lengths, counts, strict=True)]
    mesh, is_metal = json.loads(stored["method.kpoints"]), was_taken_for_metal(fresh.fermions)
    keys = open_among({"method.metal": is_metal, "method.tails": False}, settings)
    cuts = open_among({"method.kpoints": tuple(mesh), "method.fragment": tuple(edges)}, settings)
    halo = _default_halo(fresh.fermions, stored)
    with_halo = settings.with_keys(open_among({"method.halo": halo}, settings))
    setup = resolve(with_halo.with_keys(keys | cuts), fresh.structure)
    assert setup.choices and fresh.choices
    # While the defaults give the same k-points and cores, they may follow a cell that changes.
    old, new = setup.choices["method"], fresh.choices["method"]
    if any(old[key] != new[key] for key in ("kpoints", "fragment", "metal")):
        keys |= cuts
    setup.choices["keys"] |= keys
    facts = setup.choices["method_facts"]
    facts.pop("long_boxes", None)
    if "boxes" in stored.get("method.fragment", "") and settings.method.halo in ("auto", halo):
        for row, length in zip(facts.get("cuts", ()), box_lengths, strict=False):
            row[1] = length
    if "basis" in facts:  # A basis from a file is stored by its checksum, and a size by its name.
        facts["basis"] = as_document(
            first_fitted(basis) if stored.get(f"method.basis.{symbol}") == basis.name else basis
            for symbol, basis in from_document(facts["basis"]).items()
        )
    if "method.kpoint_offsets" in stored:
        facts["kpoint_offsets"] = literal_eval(stored["method.kpoint_offsets"])
    elif facts["kpoint_offsets"]:  # Only the rotations of the crystal itself turned the mesh.
        group = setup.method.sampled(setup.fermions).symmetry
        facts["kpoint_offsets"] = rotated_offsets(tuple(mesh), group.rotations) if group else ()
    return setup.choices


def _default_halo(fermions: Fermions, stored: Physics) -> float:
    """The default halo of stdask 0.1, in bohr. It also set the softness of a box's faces."""
    assert fermions.ions
    if "cores" in stored.get("method.fragment", ""):
        return 10.0
    if not any(key.startswith("method.basis") for key in stored):
        is_light = fermions.ions.among({"H", "He", "B", "C", "N", "O", "F", "Ne"}).all()
        return 5.0 if is_light else 7.0
    is_insulator = family_of("kohn-sham").kind_of_matter(fermions) == "insulator"
    return 6.2 if is_insulator and not was_taken_for_metal(fermions) else 6.5
