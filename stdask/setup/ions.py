"""The potential that the input gives to each element of a structure."""

import warnings

import numpy as np
from ase.data import chemical_symbols

from stdask.errors import InputError, StdaskWarning
from stdask.input.settings import SystemSettings
from stdask.pseudopotentials.builtin import BUILTIN_SYMBOLS, builtin_species, gaussian_nucleus
from stdask.pseudopotentials.formats import read_pseudopotential
from stdask.pseudopotentials.ions import Ions
from stdask.pseudopotentials.species import Species
from stdask.system.structure import Structure


def choose_ions(structure: Structure, system: SystemSettings, xc: str) -> Ions:
    present = np.flatnonzero(np.bincount(structure.numbers))
    species = tuple(_species(chemical_symbols[number], system, xc) for number in present)
    return Ions(structure.positions, np.searchsorted(present, structure.numbers), species)


def _species(symbol: str, system: SystemSettings, xc: str) -> Species:
    if symbol in system.gaussian_nuclei:
        return gaussian_nucleus(symbol, system.gaussian_nuclei[symbol])
    if symbol not in system.pseudopotentials:
        if species := builtin_species(symbol):
            return species
        raise InputError(
            f"system: {symbol} has no potential. Built in are {', '.join(BUILTIN_SYMBOLS)}; give "
            f'pseudopotentials = {{ {symbol} = "FILE" }} or gaussian_nuclei = {{ {symbol} = 0.3 }}'
        )
    path = system.pseudopotentials[symbol]
    try:
        species = read_pseudopotential(path, symbol)
    except InputError as error:
        raise InputError(f"system.pseudopotentials.{symbol}: {error}") from None
    if species.functional not in (None, xc):
        warnings.warn(
            f"{path} was made for the functional {species.functional}, but this run has "
            f'xc = "{xc}"',
            StdaskWarning,
            stacklevel=2,
        )
    return species
