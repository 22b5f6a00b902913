"""A set-up in words: for a person to read, and for two runs to compare."""

import hashlib
import json

import numpy as np
from ase.units import Bohr, Hartree

from stdask.arrays import Array
from stdask.pseudopotentials import spms
from stdask.pseudopotentials.frozen_core import frozen_core
from stdask.setup.setup import Setup
from stdask.setup.spin import spin_summary
from stdask.system.elements import MAGNETIC
from stdask.system.potentials import numbers
from stdask.system.structure import Structure

_FERROMAGNET = "the start is a ferromagnet; magnetic_moments by atom give any other order"


def summary(setup: Setup) -> list[tuple[str, str]]:
    """Labelled rows on the system, its interaction and its method."""
    rows = []
    if (structure := setup.structure) and setup.ions:
        rows += [("system", f"{structure.formula}, {setup.particles:.10g} electrons")]
        rows += [("", structure.note)] if structure.note else []
        if charge := setup.settings.system.charge:
            source = ", as the structure states" if charge == structure.charge else ""
            rows += [("charge", f"{charge:+g}{source}")]
        for species in setup.ions.species:
            rows += [(species.symbol, species.source)]
            if setup.settings.method.is_hot and (core := frozen_core(species)):
                limit = core.highest_temperature * Hartree
                rows += [("", f"its {core.shell} shell stays frozen up to {limit:.3g} eV")]
    if model := setup.model:
        mu = setup.settings.system.mu
        filling = f"{setup.particles:.10g} particles" if mu is None else f"mu {mu:.10g} Ha"
        parts = [*model.parts, *([str(model.stored.path)] if model.stored else [])]
        rows += [("system", f"{model.dimension}D model, {filling}")]
        rows += [("potential", part) for part in parts or ["zero"]]
    if setup.moments is not None:
        start = setup.settings.scf.start if setup.inherits_spin else None
        rows += [("spin", spin_summary(setup.settings.system, setup.moments, setup.ions, start))]
        rows += [("", _FERROMAGNET)] if _starts_as_ferromagnet(setup) else []
    elif structure and structure.magnetic_moments is not None and structure.magnetic_moments.any():
        rows += [("spin", "none; the structure's magnetic moments are not used")]
    if (field := setup.fermions.electric_field) is not None:
        parts = [f"{part:.6g}" for part in (field * Hartree / Bohr).round(12) + 0.0]
        rows += [("field", f"({', '.join(parts)}) V/angstrom")]
    rows += [("interaction", str(setup.interaction))]
    if setup.ions and (solvent := setup.interaction.solvent):
        rows += [("solvent", f"{solvent}, around soft spheres")]
        rows += [("", solvent.described_radii(setup.ions))]
    if setup.revisions:
        keys = (f"{key} = {json.dumps(value)}" for key, value in setup.revisions.items())
        rows += [("revised", f"{', '.join(keys)}, after the first passes")]
    return rows + setup.description.rows()


def _starts_as_ferromagnet(setup: Setup) -> bool:
    if not (setup.ions and setup.structure and setup.moments is not None) or setup.inherits_spin:
        return False
    is_magnetic = setup.ions.among(MAGNETIC)
    if not (is_magnetic.any() or setup.structure.is_isolated):
        is_magnetic = setup.moments != 0
    magnets = setup.moments[is_magnetic]
    has_neighbours = len(magnets) > (1 if setup.structure.is_isolated else 0)
    return has_neighbours and bool((magnets > 0).all() or (magnets < 0).all())


def physics(setup: Setup) -> dict[str, str]:
    """The value or checksum of each input that decides the converged answer, as text by key.

    Stored runs are compared by these texts, so a new key must be absent at its default.
    """
    grid, method, interaction = setup.grid, setup.settings.method, setup.interaction
    field = setup.fermions.electric_field
    solvent, ions = interaction.solvent, setup.ions
    radii = solvent.special_radii(ions) if solvent and ions else None
    values = {
        **_structure(setup),
        **_model(setup),
        "system.boundary": grid.boundary,
        "system.electric_field": None if field is None else numbers(field),
        "system.charge": setup.settings.system.charge,
        "system.spin": "true" if setup.fermions.spin else None,
        "system.magnetic_moments": _moments(setup),
        "system.magnetization": setup.settings.system.magnetization,
        "grid.shape": list(grid.shape),
        "method.name": method.name,
        "method.smearing": method.smearing,
        "method.occupation": method.occupation if method.smearing else None,
        **{f"method.{key}": value for key, value in setup.description.physics().items()},
        "interaction.pair": f"{interaction.name} {interaction.formula}".strip(),
        "interaction.direct": str(interaction.direct).lower(),
        "interaction.xc": interaction.xc,
        "interaction.dispersion": "d3" if interaction.dispersion else None,
        "interaction.solvent": solvent,
        "interaction.solvent_radii": None if radii is None else digest(radii),
    }
    return {key: _text(value) for key, value in values.items() if value is not None}


def _moments(setup: Setup) -> str | None:
    if setup.inherits_spin:
        return "those of scf.start"
    return None if setup.moments is None else digest(setup.moments)


def _structure(setup: Setup) -> dict[str, object]:
    structure, system = setup.structure, setup.settings.system
    if not (structure and setup.ions):
        return {}
    values: dict[str, object] = {"system.structure": structure_text(structure)}
    for species in setup.ions.species:
        symbol = species.symbol
        table = f"{spms.CREDIT}, " if species.source.startswith(spms.CREDIT) else ""
        values[f"system.pseudopotentials.{symbol}"] = species.checksum and table + species.checksum
        values[f"system.gaussian_nuclei.{symbol}"] = system.gaussian_nuclei.get(symbol)
    return values


def structure_text(structure: Structure) -> str:
    checksum = digest(structure.numbers, structure.positions, structure.cell, structure.origin)
    return f"{structure.formula}, {checksum}"


def _model(setup: Setup) -> dict[str, object]:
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


def digest(*arrays: Array) -> str:
    """A checksum of numbers to seven decimals, since two machines may differ in the last bits."""
    checksum = hashlib.sha256()
    for array in arrays:
        # The odd shift keeps round numbers away from the steps of the rounding.
        checksum.update(np.floor(np.asarray(array) * 1e7 + 0.31830988).astype("<i8").tobytes())
    return f"checksum {checksum.hexdigest()[:16]}"


def _text(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)
