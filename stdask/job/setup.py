"""Settings, resolved into what will be computed. Nothing here allocates the grid."""

import hashlib
import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ducc0
import numpy as np
from ase.data import chemical_symbols

from stdask.errors import InputError, StdaskWarning
from stdask.io.limits import check_grid_size
from stdask.io.pseudopotentials import read_pseudopotential
from stdask.io.settings import GridSettings, Settings
from stdask.io.structures import load_structure
from stdask.job.choose_method import error_coefficient, resolve_method
from stdask.job.physics import physics
from stdask.parallel.chunking import choose_chunk
from stdask.parallel.layout import Layout
from stdask.scf.filling import Filling, GivenParticles
from stdask.scf.ions import Ions
from stdask.splitting.method import Method, halo_of_ions
from stdask.system.atom_model import resolving_spacing, valence_wave_number
from stdask.system.builtin import BUILTIN_SYMBOLS, builtin_species, gaussian_nucleus
from stdask.system.grid import Grid
from stdask.system.species import Species
from stdask.system.structure import Structure

_TOLERATED_COARSENESS = 1.35
_FEWEST_POINTS = 4


@dataclass(frozen=True, eq=False)
class Setup:
    settings: Settings
    structure: Structure
    ions: Ions
    grid: Grid
    method: Method
    particles: float
    wave_number: float
    """A typical Fermi wave number of the outer electrons."""
    checksums: dict[str, str]

    @property
    def filling(self) -> Filling:
        return GivenParticles(self.particles)

    @property
    def atom_count(self) -> int:
        return len(self.ions.kinds)

    def layout(self, cores: int, memory: int | None = None) -> Layout:
        depths = self.method.depths(self.grid)
        chunk = self.settings.grid.chunks or choose_chunk(self.grid, depths, cores, memory)
        return Layout.regular(self.grid.shape, chunk)

    def physics(self) -> dict[str, str]:
        """By input key, the value or checksum of all that decides the converged answer."""
        return physics(self)

    def summary(self) -> list[tuple[str, str]]:
        """Labelled rows on the system, its interaction and the factorization's coefficients."""
        structure, delta = self.structure, error_coefficient(self.settings.method)
        return [
            ("system", f"{structure.formula}, {self.particles:.10g} electrons"),
            *([("", structure.note)] if structure.note else []),
            *((species.symbol, species.source) for species in self.ions.species),
            ("interaction", f"coulomb, xc {self.settings.interaction.xc}"),
            *([("factors", f"error coefficient {delta:.5g}")] if delta else []),
        ]

    def resolved_settings(self, layout: Layout) -> dict[str, Any]:
        """Every input key, with the value that was used."""
        tables = self.settings.as_json()
        halo = self.method.halo or 0.0
        tables["system"]["boundary"] = "periodic" if self.grid.periodic else "open"
        tables["method"]["halo"] = "inf" if math.isinf(halo) else halo
        tables["grid"] = {
            "spacing": self.grid.spacing.tolist(),
            "shape": list(self.grid.shape),
            "chunks": list(layout.largest_chunk),
        }
        return tables


def resolve(settings: Settings) -> Setup:
    try:
        return _resolve(settings)
    except InputError as error:
        if settings.source is None:
            raise
        raise InputError(f"{settings.source}: {error}") from None


def _resolve(settings: Settings) -> Setup:
    system = settings.system
    structure = load_structure(system)
    present = np.flatnonzero(np.bincount(structure.numbers))
    species = tuple(_species(chemical_symbols[number], settings) for number in present)
    ions = Ions(structure.positions, np.searchsorted(present, structure.numbers), species)

    valence = float(ions.valences.sum())
    if system.charge >= valence:
        raise InputError(f"system.charge: {system.charge:g} leaves none of {valence:g} electrons")
    wave_number = min(map(valence_wave_number, species))
    files = [settings.source, system.structure]
    files += [system.pseudopotentials.get(one.symbol) for one in species]
    return Setup(
        settings,
        structure,
        ions,
        _grid(structure, species, settings.grid),
        resolve_method(settings.method, 3, halo_of_ions(wave_number)),
        valence - system.charge,
        wave_number,
        {str(file): _checksum(file) for file in files if isinstance(file, Path)},
    )


def _species(symbol: str, settings: Settings) -> Species:
    system = settings.system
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
    if species.functional not in (None, settings.interaction.xc):
        warnings.warn(
            f"{path} was made for the functional {species.functional}, but this run has "
            f'xc = "{settings.interaction.xc}"',
            StdaskWarning,
            stacklevel=2,
        )
    return species


def _grid(structure: Structure, species: tuple[Species, ...], settings: GridSettings) -> Grid:
    for key, entries in (("shape", settings.shape), ("chunks", settings.chunks)):
        if entries and len(entries) != 3:
            raise InputError(f"grid.{key}: a structure needs 3 entries, not {len(entries)}")
    needed, hardest = min((resolving_spacing(one), one.symbol) for one in species)
    lengths = np.linalg.norm(structure.cell, axis=1)
    shape = settings.shape or fast_shape(lengths / (settings.spacing or needed))
    check_grid_size(shape)
    if min(shape) < _FEWEST_POINTS:
        raise InputError(f"grid: {shape} is too few points; {hardest} needs spacing {needed:.2f}")
    grid = Grid(structure.cell, shape, structure.periodic, structure.origin)
    if grid.spacing.max() > _TOLERATED_COARSENESS * needed:
        warnings.warn(
            f"a spacing of {grid.spacing.max():.3g} bohr is too coarse for the potential of "
            f"{hardest}, which needs about {needed:.2g}",
            StdaskWarning,
            stacklevel=2,
        )
    return grid


def fast_shape(counts: np.ndarray) -> tuple[int, ...]:
    """At least so many points along each axis, in numbers that FFTs are fast at."""
    check_grid_size(counts.tolist())
    return tuple(ducc0.fft.good_size(max(1, math.ceil(count - 1e-6)), True) for count in counts)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()
