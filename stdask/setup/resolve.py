"""Settings, resolved into what will be computed. Nothing here allocates the grid."""

import hashlib
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from stdask.errors import InputError
from stdask.input.settings import Settings
from stdask.parallel.chunking import choose_chunk
from stdask.parallel.layout import Layout
from stdask.pseudopotentials.atom_model import valence_wave_number
from stdask.pseudopotentials.resolution import spacings_for
from stdask.setup.grid import choose_shape, model_shape
from stdask.setup.interaction import Interaction, check_open_box, resolve_interaction
from stdask.setup.ions import choose_ions
from stdask.setup.model import Model, load_model, model_filling
from stdask.setup.physics import physics, summary
from stdask.setup.thomas_fermi import ThomasFermiGuess, guess_gas, guess_jellium, sample_potential
from stdask.solvers.trotter.choice import resolve_method
from stdask.solvers.trotter.method import TrotterMethod, halo_of_ions
from stdask.solvers.trotter.solver import Filling, GivenParticles
from stdask.structures.load import load_structure
from stdask.system.grid import Grid
from stdask.system.structure import Structure
from stdask.terms.local_potential import Ions


@dataclass(frozen=True, eq=False)
class Setup:
    """It has either `structure` and `ions`, or `model` and `guess`."""

    settings: Settings
    grid: Grid
    method: TrotterMethod
    filling: Filling
    interaction: Interaction
    wave_number: float
    """A typical Fermi wave number; among ions, that of the outer electrons."""
    checksums: dict[str, str]
    structure: Structure | None = None
    ions: Ions | None = None
    model: Model | None = None
    guess: ThomasFermiGuess | None = None

    @property
    def particles(self) -> float | None:
        return self.filling.particles if isinstance(self.filling, GivenParticles) else None

    @property
    def atom_count(self) -> int:
        return len(self.ions.kinds) if self.ions else 0

    def layout(self, cores: int, memory: int | None = None) -> Layout:
        depths = self.method.depths(self.grid)
        chunk = self.settings.grid.chunks or choose_chunk(self.grid, depths, cores, memory)
        return Layout.regular(self.grid.shape, chunk)

    def physics(self) -> dict[str, str]:
        """By input key, the value or checksum of all that decides the converged answer."""
        return physics(self)

    def summary(self) -> list[tuple[str, str]]:
        """Labelled rows on the system, its interaction and the factorization's coefficients."""
        return summary(self)

    def resolved_settings(self, layout: Layout) -> dict[str, Any]:
        """Every input key, with the value that was used."""
        tables, interaction = self.settings.as_json(), self.interaction
        halo = self.method.halo or 0.0
        tables["system"]["boundary"] = "periodic" if self.grid.periodic else "open"
        if self.model:
            tables["system"].update(cell=self.grid.cell.tolist(), origin=self.grid.origin.tolist())
        tables["method"]["halo"] = "inf" if math.isinf(halo) else halo
        tables["interaction"].update(
            pair=interaction.name, direct=interaction.direct, xc=interaction.xc
        )
        tables["grid"] = {
            "spacing": self.grid.spacing.tolist(),
            "shape": list(self.grid.shape),
            "chunks": list(layout.largest_chunk),
        }
        return tables


def resolve(settings: Settings) -> Setup:
    try:
        if settings.system.structure is None:
            return _resolve_model(settings)
        return _resolve_structure(settings)
    except InputError as error:
        raise settings.fault(str(error)) from None


def _resolve_structure(settings: Settings) -> Setup:
    system = settings.system
    structure = load_structure(system)
    interaction = resolve_interaction(settings.interaction, 3, structure.periodic, charged=True)
    ions = choose_ions(structure, system, interaction.xc)
    valence = float(ions.valences.sum())
    if system.charge >= valence:
        raise InputError(f"system.charge: {system.charge:g} leaves none of {valence:g} electrons")
    needs = {one.symbol: spacings_for(one) for one in ions.species}
    hardest = min(needs, key=needs.__getitem__)
    spacings = needs[hardest]._replace(coarsest=min(one.coarsest for one in needs.values()))
    shape = choose_shape(settings.grid, structure.cell, spacings, f"the potential of {hardest}")
    wave_number = min(map(valence_wave_number, ions.species))
    potentials = [system.pseudopotentials.get(one.symbol) for one in ions.species]
    return Setup(
        settings,
        Grid(structure.cell, shape, structure.periodic, structure.origin),
        resolve_method(settings.method, 3, halo_of_ions(wave_number)),
        GivenParticles(valence - system.charge),
        interaction,
        wave_number,
        _checksums(settings.source, system.structure, *potentials),
        structure=structure,
        ions=ions,
    )


def _resolve_model(settings: Settings) -> Setup:
    model = load_model(settings.system)
    filling, charged = model_filling(settings.system, model), bool(model.jellia)
    method = resolve_method(settings.method, model.dimension, None)
    interaction = resolve_interaction(
        settings.interaction, model.dimension, model.periodic, charged
    )
    if charged and interaction.pair is None:
        raise InputError('interaction.pair: jellium acts through it, so it cannot be "none"')
    histogram, checksums = sample_potential(model)
    if charged:
        guess = guess_jellium(model, histogram, method.gas)
    else:
        guess = guess_gas(model, histogram, method.gas, filling, interaction)
    shape = model_shape(settings.grid, model, guess.highest_wave_number)
    grid = Grid(model.cell, shape, model.periodic, model.origin)
    if not grid.periodic and (interaction.direct or charged):
        check_open_box(grid, interaction)
    if method.halo is None:
        method = replace(method, halo=method.halo_for(guess.histogram, guess.mu))
    return Setup(
        settings,
        grid,
        method,
        filling,
        interaction,
        guess.histogram.wave_number(method.gas, guess.mu),
        _checksums(settings.source) | checksums,
        model=model,
        guess=guess,
    )


def _checksums(*sources: object) -> dict[str, str]:
    return {str(source): _checksum(source) for source in sources if isinstance(source, Path)}


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()
