"""The potential that the input gives to each element of a structure, and their functional."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from ase.data import chemical_symbols
from ase.units import Hartree

from stdask.errors import InputError, StdaskWarning, located
from stdask.input.pseudopotentials import BEFORE_ERRATUM
from stdask.input.settings import MethodSettings, SystemSettings
from stdask.pseudopotentials import functionals, spms
from stdask.pseudopotentials.builtin import (
    WITH_ERRATUM,
    builtin_species,
    builtin_symbols,
    evanescent_sodium,
    gaussian_nucleus,
)
from stdask.pseudopotentials.folder import find_file
from stdask.pseudopotentials.formats import read_pseudopotential
from stdask.pseudopotentials.frozen_core import frozen_core
from stdask.pseudopotentials.ions import Ions
from stdask.pseudopotentials.soft_ion import FIT_ELEMENTS
from stdask.pseudopotentials.species import Species
from stdask.system.structure import Structure

_SELECT_KOHN_SHAM = '\n\n[method]\nname = "kohn-sham"'
_LOCAL_LIBRARIES = (
    "BLPS (https://github.com/Quantum-MultiScale/OFPP) or OEPP (https://gitlab.com/wenhui/OEPP)"
)


def choose_ions(structure: Structure, system: SystemSettings, has_orbitals: bool) -> Ions:
    present = np.flatnonzero(np.bincount(structure.numbers))
    species = load_species(system, [chemical_symbols[number] for number in present], has_orbitals)
    return Ions(structure.positions, np.searchsorted(present, structure.numbers), species)


def load_species(
    system: SystemSettings,
    symbols: Iterable[str],
    has_orbitals: bool,
    checksums: Mapping[str, str] | None = None,
) -> tuple[Species, ...]:
    """A species for each symbol. With a result's `checksums`, the species that it ran with."""
    chosen = tuple(_species(symbol, system, has_orbitals) for symbol in symbols)
    if checksums is None:
        return chosen
    return tuple(_as_in_result(species, checksums) for species in chosen)


def _as_in_result(species: Species, checksums: Mapping[str, str]) -> Species:
    if species.checksum is None or species.checksum in checksums.values():
        return species
    if species.checksum == WITH_ERRATUM:
        return _first_sodium()
    raise InputError(f"{species.source}: has changed since the result was computed with it")


def _first_sodium() -> Species:
    return evanescent_sodium("built-in (evanescent core, before its erratum)", **BEFORE_ERRATUM)


def default_xc(species: Iterable[Species]) -> str:
    """The functional that the pseudopotentials were made for."""
    named = {ion.symbol: ion.functional for ion in species if ion.functional}
    first = next(iter(named.values()), "lda")
    made_for = ", ".join(f"{symbol} for {functional}" for symbol, functional in named.items())
    if not all(functionals.agree(first, functional) for functional in named.values()):
        raise InputError(
            f"interaction.xc: has no default, as the pseudopotentials were made for different "
            f"functionals: {made_for}. Take them from one table, or set xc"
        )
    if not functionals.is_known(first):
        raise InputError(
            f"interaction.xc: has no default, as the functional of the pseudopotentials is not "
            f"known: {made_for}. Set xc to its libxc names"
        )
    return first if len(set(named.values())) == 1 else "lda"


def check_functional(species: Iterable[Species], xc: str) -> None:
    for ion in species:
        # The built-in ions also serve in models, which leave correlation out on purpose.
        if ion.source.startswith("built-in") and xc in ("exchange", "none"):
            continue
        if ion.functional and not functionals.agree(ion.functional, xc):
            warnings.warn(
                f"{ion.symbol}: {ion.source} was made for the functional {ion.functional}, but "
                f'this run has xc = "{xc}"',
                StdaskWarning,
                stacklevel=2,
            )


def check_frozen_cores(species: Iterable[Species], method: MethodSettings) -> None:
    """Refuse electrons so hot that they would leave the core of a pseudopotential."""
    for ion in species if method.is_hot else ():
        if (core := frozen_core(ion)) and method.smearing > core.highest_temperature:
            raise InputError(
                f"the electrons' temperature of {method.smearing * Hartree:.3g} eV would ionise "
                f"the {core.shell} shell of {ion.symbol}, which lies in the frozen core of "
                f"{ion.source}; that potential holds up to "
                f"{core.highest_temperature * Hartree:.3g} eV. Take all electrons, with "
                f"system.gaussian_nuclei = {{ {ion.symbol} = 0.3 }} or a smaller width, or a "
                "potential with more valence electrons"
            )


def _species(symbol: str, system: SystemSettings, has_orbitals: bool) -> Species:
    if symbol in system.gaussian_nuclei:
        return gaussian_nucleus(symbol, system.gaussian_nuclei[symbol])
    given, key = system.pseudopotentials, "system.pseudopotentials"
    default = "spms" if has_orbitals else "builtin"
    source = given.get(symbol, default) if isinstance(given, dict) else given
    if source == "builtin":
        return _builtin(symbol, has_orbitals)
    if source != "spms" and not isinstance(source, Path):  # Only a stored run has anything else.
        if symbol != "Na":
            raise InputError(f"{key}.{symbol}: must be the path of a file")
        return _first_sodium()
    with located(f"{key}.{symbol}" if isinstance(given, dict) and symbol in given else key):
        if isinstance(source, Path):
            path = source if isinstance(given, dict) else find_file(source, symbol)
            species = read_pseudopotential(path, symbol)
        else:
            species = _from_spms(symbol)
        if species.projectors and not has_orbitals:
            raise InputError(
                f"{species.source}: has nonlocal projectors, which need orbitals. Use a local "
                f"pseudopotential from {_LOCAL_LIBRARIES}, or keep it and add:{_SELECT_KOHN_SHAM}"
            )
    return species


@cache
def _from_spms(symbol: str) -> Species:
    if symbol not in spms.files():
        raise InputError(
            f"the SPMS table has H to La and Hf to Bi, but not {symbol}; give "
            f'pseudopotentials = {{ {symbol} = "FILE" }}, such as from PseudoDojo'
        )
    path = spms.files()[symbol]
    return replace(read_pseudopotential(path, symbol), source=f"{spms.CREDIT}, {path.name}")


def _builtin(symbol: str, has_orbitals: bool) -> Species:
    if species := builtin_species(symbol):
        return species
    built_in = ", ".join(builtin_symbols())
    others = f'pseudopotentials = {{ {symbol} = "FILE" }}'
    all_electrons = f"gaussian_nuclei = {{ {symbol} = 0.3 }}"
    if has_orbitals:
        raise InputError(
            f"system: {symbol} has no potential among the built-in {built_in}; take "
            f'pseudopotentials = "spms", or give {others} or {all_electrons}'
        )
    fit = f", which `stdask potential {symbol}` fits" if symbol in FIT_ELEMENTS else ""
    raise InputError(
        f"system: {symbol} has no potential for an orbital-free method. Add these lines, for "
        f"Kohn-Sham with a table of 69 elements:{_SELECT_KOHN_SHAM}\n\n"
        f"Without orbitals, only {built_in} are built in. Another element needs a local "
        f"pseudopotential, {others}{fit}, or all its electrons, {all_electrons}"
    )
