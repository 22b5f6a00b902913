"""A model system: its box, and the parts whose sum is its potential."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError, located
from stdask.input.model_settings import LatticeSettings
from stdask.input.settings import SystemSettings
from stdask.setup.potential_files import StoredPotential, open_potential
from stdask.system.filling import Filling, GivenMu, GivenParticles
from stdask.system.jellium import Jellium, JelliumSlab, JelliumSphere
from stdask.system.lattice import cell_heights
from stdask.system.potentials import (
    ConstantForce,
    Harmonic,
    ModelPotential,
    StandingWave,
    Vector,
    numbers,
)

# The relative error of a length that is read from a cube file's header, or typed.
_LENGTH_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class Model:
    """A system without atoms: a box, with external potentials and jellium backgrounds."""

    cell: Array
    origin: Array
    periodic: bool
    potentials: tuple[ModelPotential, ...]
    jellia: tuple[Jellium, ...]
    stored: StoredPotential | None

    @property
    def dimension(self) -> int:
        return len(self.cell)

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.cell)))

    @property
    def background_charge(self) -> float:
        return sum(jellium.charge(self.cell) for jellium in self.jellia)

    @property
    def parts(self) -> list[str]:
        """A full description of each potential and jellium that has a closed form."""
        return [str(part) for part in (*self.potentials, *self.jellia)]


def load_model(system: SystemSettings) -> Model:
    with located("system.potential"):
        stored = open_potential(system.potential) if system.potential else None
    cell = _cell(system, stored)
    if system.origin:
        origin = np.array(_point(system.origin, len(cell), "origin"))
    else:
        origin = stored.origin if stored and stored.origin is not None else -cell.sum(axis=0) / 2
    is_confined = system.harmonic or system.force or system.jellium_sphere
    isolated = is_confined and not system.jellium_slab
    boundary = system.boundary or (stored and stored.boundary) or ("open" if isolated else None)
    potentials, jellia = tuple(_potentials(system, len(cell))), tuple(_jellia(system, len(cell)))
    model = Model(cell, origin, boundary != "open", potentials, jellia, stored)
    for part in (*potentials, *jellia):
        _check_fit(part, model)
    return model


def model_filling(system: SystemSettings, model: Model) -> Filling:
    if system.charge and not model.jellia:
        raise InputError("system.charge: is for structures and jellium; give particles or mu")
    given = (system.particles is not None) + (system.mu is not None) + bool(system.charge)
    if given > 1 or not (given or model.jellia):
        keys = "at most one of charge, particles" if model.jellia else "exactly one of particles"
        raise InputError(f"system: give {keys} and mu")
    if system.mu is not None:
        return GivenMu(system.mu)
    particles = system.particles or model.background_charge - system.charge
    if particles <= 0:
        raise InputError(
            f"system.charge: {system.charge:g} leaves none of {model.background_charge:g} electrons"
        )
    return GivenParticles(particles)


def _cell(system: SystemSettings, stored: StoredPotential | None) -> Array:
    in_file = stored.cell if stored else None
    cell = np.array(system.cell) if system.cell else in_file
    if cell is None:
        raise InputError("system.cell: is required for a model, as in cell = [20, 20, 20]")
    if stored and len(stored.shape) != len(cell):
        raise InputError(
            f"system.cell: is {len(cell)}D, but {stored.path} has shape {stored.shape}"
        )
    if in_file is not None and np.abs(in_file - cell).max() > _LENGTH_ROUNDING * np.abs(cell).max():
        raise InputError("system.cell: differs from the cell in the potential's file; leave it out")
    if not 1e-6 < np.abs(cell).max() < 1e9:
        raise InputError("system.cell: its size must lie between 1e-6 and 1e9 bohr")
    if not abs(np.linalg.det(cell)) > 1e-9 * np.linalg.norm(cell, axis=1).prod():
        raise InputError("system.cell: has no volume")
    return cell


def _potentials(system: SystemSettings, dimension: int) -> Iterator[ModelPotential]:
    for trap in system.harmonic:
        frequency = _per_axis(trap.frequency, dimension, "harmonic.frequency")
        yield Harmonic(frequency, _point(trap.center, dimension, "harmonic.center"))
    for lattice in system.lattice:
        yield from _standing_waves(lattice, dimension)
    if system.force:
        yield ConstantForce(_point(system.force, dimension, "force"))


def _standing_waves(lattice: LatticeSettings, dimension: int) -> Iterator[StandingWave]:
    center = _point(lattice.center, dimension, "lattice.center")
    depths = _per_axis(lattice.depth, dimension, "lattice.depth")
    periods = _per_axis(lattice.period, dimension, "lattice.period")
    directions = np.eye(dimension)
    if lattice.direction:
        vector = _point(lattice.direction, dimension, "lattice.direction")
        directions = np.array([vector]) / math.hypot(*vector)
    for depth, period, direction in zip(depths, periods, directions, strict=False):
        if depth:
            yield StandingWave(depth, period, tuple(direction.tolist()), center)


def _jellia(system: SystemSettings, dimension: int) -> Iterator[Jellium]:
    for sphere in system.jellium_sphere:
        radius = sphere.radius or sphere.rs * (sphere.electrons or 0) ** (1 / dimension)
        center = _point(sphere.center, dimension, "jellium_sphere.center")
        yield JelliumSphere(sphere.rs, radius, center)
    for slab in system.jellium_slab:
        center = _point(slab.center, dimension, "jellium_slab.center")
        yield JelliumSlab(slab.rs, slab.thickness, center)


def _check_fit(part: ModelPotential | Jellium, model: Model) -> None:
    height = cell_heights(model.cell)
    if isinstance(part, ConstantForce) and model.periodic and any(part.force):
        raise InputError('system.force: a constant force needs boundary = "open"')
    if isinstance(part, StandingWave) and model.periodic:
        periods = model.cell @ part.direction / part.period
        if np.abs(periods - periods.round()).max() > 10 * _LENGTH_ROUNDING:
            raise InputError(
                f"system.lattice: the cell vectors span {numbers(periods.round(4))} periods of the "
                f"{part}; a periodic cell needs whole numbers"
            )
    if isinstance(part, JelliumSlab) and not model.periodic:
        raise InputError('system.jellium_slab: a slab needs boundary = "periodic"')
    if isinstance(part, JelliumSlab) and part.thickness > height[-1] * (1 + 1e-9):
        raise InputError(f"system.jellium_slab: is thicker than the cell, {height[-1]:g} bohr")
    if isinstance(part, JelliumSphere):
        fraction = (part.center - model.origin) @ np.linalg.inv(model.cell)
        room = height * (0.5 if model.periodic else np.minimum(fraction, 1 - fraction))
        if part.radius > room.min():
            raise InputError(f"system.jellium_sphere: the {part} does not fit into the cell")


def _point(values: Sequence[float] | None, dimension: int, key: str) -> Vector:
    if values and len(values) != dimension:
        raise InputError(
            f"system.{key}: needs {dimension} entries in {dimension}D, not {len(values)}"
        )
    return tuple(values or (0.0,) * dimension)


def _per_axis(values: Vector, dimension: int, key: str) -> Vector:
    return values * dimension if len(values) == 1 else _point(values, dimension, key)
