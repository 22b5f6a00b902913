"""From settings to a set-up. All bad input is found here."""

import hashlib
import warnings
from dataclasses import replace
from pathlib import Path

from stdask.errors import InputError, StdaskWarning
from stdask.input.settings import Settings
from stdask.pseudopotentials.atom_model import valence_wave_number
from stdask.setup.grid import choose_shape, model_shape
from stdask.setup.interaction import check_open_box, resolve_interaction
from stdask.setup.ions import check_functional, choose_ions, default_xc
from stdask.setup.model import load_model, model_filling
from stdask.setup.open_axes import check_interaction, electric_field
from stdask.setup.plausibility import unit_doubts, unused_keys
from stdask.setup.setup import Setup
from stdask.setup.shells import shell_doubts
from stdask.setup.solvent import check_solvent, solvent_doubts
from stdask.setup.spin import atomic_moments, model_moment, with_magnetization
from stdask.setup.thomas_fermi import guess_gas, guess_jellium, sample_potential
from stdask.solvers.interface import Family, Fermions, family_of
from stdask.structures.boxes import room_in
from stdask.structures.load import load_structure
from stdask.system.fermi_gas import FermiGas
from stdask.system.filling import GivenParticles
from stdask.system.grid import Grid
from stdask.system.structure import Structure
from stdask.terms.d3 import check_d3


def resolve(settings: Settings, moved: Structure | None = None) -> Setup:
    """`moved` takes the place of the input's structure."""
    family = family_of(settings.method.name)
    try:
        if settings.system.structure is None:
            setup = _resolve_model(settings, family)
        elif moved:
            setup = _resolve_structure(settings, family, moved)
        else:
            settings, structure = _with_room(settings, family.least_vacuum)
            setup = _resolve_structure(settings, family, structure)
    except InputError as error:
        raise settings.fault(str(error)) from None
    doubts = unused_keys(settings, family.has_orbitals)
    if setup.ions:
        doubts += unit_doubts(settings, family.has_orbitals)
        doubts += family.input_doubts(settings.method, setup.ions.species)
        doubts += shell_doubts(setup, family.has_orbitals)
        doubts += solvent_doubts(setup)
    for doubt in doubts:
        warnings.warn(doubt, StdaskWarning, stacklevel=2)
    return replace(setup, doubts=tuple(doubts))


def _with_room(settings: Settings, least: float) -> tuple[Settings, Structure]:
    """The structure, and the settings with this much vacuum if its box would have less."""
    system, structure = settings.system, load_structure(settings.system)
    if system.vacuum or not least or all(structure.pbc) or room_in(structure).min() > least - 1e-6:
        return settings, structure
    system = system.model_copy(update={"vacuum": least})
    return settings.model_copy(update={"system": system}), load_structure(system)


def _resolve_structure(settings: Settings, family: Family, structure: Structure) -> Setup:
    system = settings.system
    ions = choose_ions(structure, system, family.has_orbitals)
    wanted = settings.interaction
    check_interaction(wanted, structure)
    if wanted.pair == "dipolar":
        raise InputError('interaction.pair: "dipolar" is for a model only')
    if family.has_orbitals and wanted.xc is None and wanted.is_coulomb:
        wanted = wanted.model_copy(update={"xc": default_xc(ions.species)})
    interaction = resolve_interaction(wanted, 3, any(structure.pbc), charged=True)
    check_functional(ions.species, interaction.xc)
    if interaction.dispersion:
        check_d3(interaction.xc)
    if wanted.solvent:
        check_solvent(settings, structure, ions)
    valence = float(ions.valences.sum())
    if system.charge >= valence:
        raise InputError(f"system.charge: {system.charge:g} leaves none of {valence:g} electrons")
    needs = family.spacings(settings.method, ions.species)
    assert needs
    shape = choose_shape(settings.grid, structure.cell, *needs)
    moments = atomic_moments(system, structure, ions, family.has_orbitals)
    fermions = Fermions(
        Grid(structure.cell, shape, structure.pbc, structure.origin),
        with_magnetization(GivenParticles(valence - system.charge), system),
        min(map(valence_wave_number, ions.species)),
        ions,
        system.spin,
        moments,
        electric_field=electric_field(system, structure),
    )
    method = family.method(settings.method, fermions)
    checksums = _checksums(settings.source, system.structure)
    checksums |= {one.source: one.checksum for one in ions.species if one.checksum}
    setup = Setup(settings, fermions, method, interaction, checksums, structure, moments=moments)
    are_given = any(one.magnetic_moments is not None for one in (system, structure))
    return replace(setup, moments_are_given=are_given)


def _resolve_model(settings: Settings, family: Family) -> Setup:
    if settings.interaction.dispersion != "none":
        raise InputError("interaction.dispersion: acts between atoms, and a model has none")
    if settings.interaction.solvent:
        raise InputError("interaction.solvent: surrounds atoms, and a model has none")
    model = load_model(settings.system)
    filling, charged = model_filling(settings.system, model), bool(model.jellia)
    filling = with_magnetization(filling, settings.system)
    gas = FermiGas(model.dimension, settings.method.smearing, settings.method.occupation)
    interaction = resolve_interaction(
        settings.interaction, model.dimension, model.periodic, charged
    )
    if charged and interaction.name in ("none", "dipolar"):
        raise InputError(
            f'interaction.pair: jellium acts through it, so it cannot be "{interaction.name}"'
        )
    histogram, checksums = sample_potential(model)
    if charged:
        guess = guess_jellium(model, histogram, gas)
    else:
        guess = guess_gas(model, histogram, gas, filling, interaction)
    needs = family.spacings(settings.method, ())
    particles = filling.particles if isinstance(filling, GivenParticles) else guess.particles
    moment = model_moment(settings.system, particles)
    excess = abs(settings.system.magnetization or (0.0 if moment is None else moment[0]))
    # The particles of the majority spin are faster.
    fastest = guess.highest_wave_number * (1 + excess / particles) ** (1 / model.dimension)
    shape = model_shape(settings.grid, model, fastest, needs)
    grid = Grid(model.cell, shape, (model.periodic,) * model.dimension, model.origin)
    if not model.periodic and (interaction.direct or charged):
        check_open_box(grid, interaction)
    wave_number = guess.histogram.wave_number(gas, guess.mu)
    fermions = Fermions(grid, filling, wave_number, spin=settings.system.spin)
    method = family.method(settings.method, fermions)
    checksums = _checksums(settings.source) | checksums
    is_given = settings.system.magnetic_moments is not None
    return Setup(
        settings, fermions, method, interaction, checksums, None, model, guess, moment, is_given
    )


def _checksums(*sources: object) -> dict[str, str]:
    return {str(source): file_checksum(source) for source in sources if isinstance(source, Path)}


def file_checksum(path: Path) -> str:
    with path.open("rb") as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()
