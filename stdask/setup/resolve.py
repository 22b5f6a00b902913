"""From settings to a set-up. All bad input is found here."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError, StdaskWarning
from stdask.input.functionals import is_gga
from stdask.input.settings import GridSettings, Settings
from stdask.orbitals.occupations import Smearing
from stdask.pseudopotentials.atom_model import valence_wave_number
from stdask.pseudopotentials.ions import Ions
from stdask.setup.choices import are_for, choices_of, file_checksum, in_chosen_box, method_settings
from stdask.setup.grid import choose_shape, model_shape
from stdask.setup.interaction import Interaction, check_open_box, resolve_interaction
from stdask.setup.ions import check_frozen_cores, check_functional, choose_ions, default_xc
from stdask.setup.model import load_model, model_filling
from stdask.setup.open_axes import check_charge, check_interaction, electric_field, is_lone_ion
from stdask.setup.plausibility import unit_doubts, unused_keys
from stdask.setup.setup import Choices, Setup
from stdask.setup.shells import check_unstated_charge, net_charge, spin_keys
from stdask.setup.solvent import resolve_solvent, solvent_doubts, vacuum_for_cavity
from stdask.setup.spin import atomic_moments, model_moment, with_magnetization
from stdask.setup.thomas_fermi import guess_gas, guess_jellium, sample_potential
from stdask.solvers.family import Family, family_of
from stdask.solvers.interface import Fermions, Method
from stdask.structures.boxes import Vacuum, room_in
from stdask.structures.load import load_structure
from stdask.structures.room import needed_vacuum, vacuum_for_large_atoms
from stdask.system.fermi_gas import FermiGas
from stdask.system.filling import GivenParticles
from stdask.system.grid import Grid
from stdask.system.structure import Structure
from stdask.terms.d3 import check_d3


def resolve(
    settings: Settings, moved: Structure | None = None, choices: Choices | None = None
) -> Setup:
    """Resolve the input. `moved` replaces its structure, and stored `choices` its defaults."""
    given, settings = settings, settings.with_keys(choices["keys"] if choices else {})
    family = family_of(settings.method.name)
    try:
        if settings.system.structure is None:
            setup = _resolve_model(settings, family, choices)
        else:
            structure = in_chosen_box(settings, choices) if choices else moved
            if not structure:
                settings, structure = _in_default_box(settings, family)
            setup = _resolve_structure(settings, family, structure, choices)
            if setup.ions and not (choices or moved):  # A run that has begun may go on.
                check_frozen_cores(setup.ions.species, settings.method)
                family.check_new_run(setup.settings.method, setup.fermions)
    except InputError as error:
        raise settings.fault(str(error)) from None
    doubts = unused_keys(settings, family.has_orbitals)
    if setup.ions:
        doubts += unit_doubts(settings, family.has_orbitals)
        doubts += family.input_doubts(settings.method, setup.ions.species)
        doubts += solvent_doubts(setup)
    for doubt in doubts:
        warnings.warn(doubt, StdaskWarning, stacklevel=2)
    choices = choices or choices_of(setup, given)
    return replace(
        setup, doubts=tuple(doubts), given=given if setup.ions else None, choices=choices
    )


def open_among(keys: Mapping[str, Any], given: Settings) -> dict[str, Any]:
    """The entries of `keys` that the input `given` omits or sets to "auto"."""
    return {key: value for key, value in keys.items() if given.leaves_open(key)}


def revised(setup: Setup, keys: Mapping[str, object]) -> Setup:
    """The set-up with these values for keys that were left open, and its defaults chosen anew."""
    assert setup.given and setup.revisions is not None
    given = setup.given.with_keys(keys)
    # A start lends the structure its moments, which the input itself does not give.
    is_read_again = "system.boundary" in keys or given.scf.start
    with warnings.catch_warnings(action="ignore"):  # The input's doubts have been shown already.
        changed = resolve(given, None if is_read_again else setup.structure)
    return replace(changed, revisions={**setup.revisions, **keys})


def resumed(given: Settings, revisions: Mapping[str, Any], choices: Choices | None) -> Setup:
    """The set-up that continues a stored run, from the defaults that it revised and chose.

    An input that has changed is resolved afresh, so that `physics` can show what differs.
    """
    revisions = open_among(revisions, given)
    given = given.with_keys(revisions)
    setup = resolve(given, choices=choices if choices and are_for(choices, given) else None)
    return replace(setup, revisions=revisions)


def _in_default_box(settings: Settings, family: Family) -> tuple[Settings, Structure]:
    """The structure, and the settings with the boundary and the vacuum that it needs."""
    settings, structure = _with_room(settings, family)
    if is_lone_ion(settings, structure):
        return _with_room(settings.with_keys({"system.boundary": "open"}), family)
    return settings, structure


def _with_room(settings: Settings, family: Family) -> tuple[Settings, Structure]:
    """The structure, and the settings with more vacuum if its box is too small for the method."""
    system, temperature = settings.system, settings.highest_temperature
    structure = load_structure(system, temperature)
    if all(structure.pbc):
        return settings, structure
    share, charge = family.reach_share(settings.method), net_charge(settings, structure)
    for_electrons = needed_vacuum(structure, charge, share) if share else None
    needs = {"the electrons reach": for_electrons or 0.0}
    if not system.vacuum:
        room = room_in(structure).min() + 1e-6
        for_cavity = vacuum_for_cavity(settings, structure, charge)
        for_density = family.least_vacuum
        if not (family.has_orbitals or settings.grid.shape):  # A given shape is meant for its box.
            for_density = max(for_density, vacuum_for_large_atoms(structure))
        least = {"the density reaches": for_density, "the cavity reaches": for_cavity}
        needs |= {cause: vacuum for cause, vacuum in least.items() if vacuum > room}
    cause = max(needs, key=needs.__getitem__)
    if not needs[cause]:
        return settings, structure
    vacuum = max(needs[cause], system.vacuum or Vacuum.of(structure.pbc).default)
    system = system.model_copy(update={"vacuum": vacuum})
    structure = load_structure(system, temperature)
    structure = replace(structure, note=f"{structure.note}, because {cause} that far")
    return settings.model_copy(update={"system": system}), structure


def _resolve_structure(
    given: Settings, family: Family, structure: Structure, choices: Choices | None
) -> Setup:
    if family.has_orbitals:
        check_unstated_charge(given, structure)
    settings = given.with_keys({"system.charge": net_charge(given, structure)})
    check_charge(settings.system.charge, structure)
    ions = choose_ions(structure, settings.system, family.has_orbitals)
    interaction = _interaction_of_atoms(settings, family, structure, ions, choices)
    valence, charge = float(ions.valences.sum()), settings.system.charge
    if charge >= valence:
        source = (
            "the structure's charge of" if given.leaves_open("system.charge") else "system.charge:"
        )
        raise InputError(f"{source} {charge:g} leaves none of {valence:g} electrons")
    needs = family.spacings(settings.method, ions.species)
    assert needs
    shape = choose_shape(_grid_settings(settings, choices), structure.cell, *needs)
    fermions = Fermions(
        Grid(structure.cell, shape, structure.pbc, structure.origin),
        GivenParticles(valence - charge),
        min(map(valence_wave_number, ions.species)),
        ions,
        electric_field=electric_field(settings.system, structure),
        is_isolated=family.has_orbitals and structure.is_isolated,
    )
    completed = {"method": family.completed(settings.method, fermions)}
    spin = spin_keys(given.model_copy(update=completed), structure, ions, family.has_orbitals)
    settings = settings.model_copy(update=completed).with_keys(spin)
    system = settings.system
    if choices and "moments" in choices:
        moments: Array | None = np.array(choices["moments"])
    else:
        moments = atomic_moments(settings, structure, ions, family.has_orbitals)
    fermions = replace(
        fermions,
        filling=with_magnetization(fermions.filling, system),
        spin=bool(system.spin),
        moments=moments,
        is_metal=settings.method.metal,
    )
    method = _method(settings, family, fermions, choices)
    checksums = _checksums(settings.source, system.structure)
    checksums |= {kind.source: kind.checksum for kind in ions.species if kind.checksum}
    setup = Setup(settings, fermions, method, interaction, checksums, structure, moments=moments)
    are_given = system.magnetic_moments is not None or structure.magnetic_moments is not None
    return replace(setup, moments_are_given=are_given)


def _interaction_of_atoms(
    settings: Settings, family: Family, structure: Structure, ions: Ions, choices: Choices | None
) -> Interaction:
    wanted = settings.interaction
    check_interaction(wanted, structure)
    if wanted.pair == "dipolar":
        raise InputError('interaction.pair: "dipolar" is for a model only')
    if family.has_orbitals and wanted.xc is None and wanted.is_coulomb:
        wanted = wanted.model_copy(update={"xc": default_xc(ions.species)})
    temperature, periodic = settings.method.temperature, any(structure.pbc)
    interaction = resolve_interaction(wanted, 3, periodic, charged=True, temperature=temperature)
    check_functional(ions.species, interaction.xc)
    if settings.method.name == "stv" and is_gga(interaction.xc) and structure.vacuum_axes:
        raise InputError(
            'interaction.xc: the method "stv" does not settle with a gradient functional beside '
            'vacuum, where its density changes sign; take an LDA, or "lkt" or "kohn-sham"'
        )
    if interaction.dispersion:
        check_d3(interaction.xc)
    solvent = interaction.solvent
    if wanted.solvent and not choices:
        solvent = resolve_solvent(settings, structure, ions, settings.system.charge)
    elif solvent and choices and "solvent_radii" in choices:
        solvent = replace(solvent, atom_radii=np.array(choices["solvent_radii"]))
    return replace(interaction, solvent=solvent)


def _resolve_model(settings: Settings, family: Family, choices: Choices | None) -> Setup:
    if settings.interaction.dispersion != "none":
        raise InputError("interaction.dispersion: acts between atoms, and a model has none")
    if settings.interaction.solvent:
        raise InputError("interaction.solvent: surrounds atoms, and a model has none")
    if settings.system.spin is None:
        spin_input = (settings.system.magnetic_moments, settings.system.magnetization)
        settings = settings.with_keys({"system.spin": spin_input != (None, None)})
    model = load_model(settings.system)
    filling, charged = model_filling(settings.system, model), bool(model.jellia)
    filling = with_magnetization(filling, settings.system)
    edge = Smearing(settings.method.smearing, settings.method.occupation).monotonic
    gas = FermiGas(model.dimension, edge.width, edge.kind)
    interaction = resolve_interaction(
        settings.interaction, model.dimension, model.periodic, charged, settings.method.temperature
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
    shape = model_shape(_grid_settings(settings, choices), model, fastest, needs)
    grid = Grid(model.cell, shape, (model.periodic,) * model.dimension, model.origin)
    if not model.periodic and (interaction.direct or charged):
        check_open_box(grid, interaction)
    wave_number = guess.histogram.wave_number(gas, guess.mu)
    fermions = Fermions(grid, filling, wave_number, spin=bool(settings.system.spin))
    method = _method(settings, family, fermions, choices)
    checksums = _checksums(settings.source) | checksums
    is_given = settings.system.magnetic_moments is not None
    return Setup(
        settings, fermions, method, interaction, checksums, None, model, guess, moment, is_given
    )


def _method(
    settings: Settings, family: Family, fermions: Fermions, choices: Choices | None
) -> Method:
    if choices:
        return family.restored(
            method_settings(choices["method"]), fermions, choices["method_facts"]
        )
    return family.method(settings.method, fermions)


def _grid_settings(settings: Settings, choices: Choices | None) -> GridSettings:
    return settings.grid.model_copy(update={"shape": tuple(choices["shape"])} if choices else {})


def _checksums(*sources: object) -> dict[str, str]:
    return {str(source): file_checksum(source) for source in sources if isinstance(source, Path)}
