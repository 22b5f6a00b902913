"""The time step and the coupling times of a trajectory: their defaults, and their limits."""

import math
from typing import NamedTuple

import numpy as np
from ase.constraints import FixBondLengths
from ase.data import chemical_symbols
from ase.units import Bohr, Hartree, kB

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.md import MdSettings
from stdask.job.dynamics.freedom import Freedom
from stdask.system.structure import DALTON, FEMTOSECOND

# A period of vibration grows as the root of the mass. The default step is this many fs for one
# dalton, which gives the customary 0.5 fs for hydrogen and 2 fs for Al and Si.
_HYDROGEN_STEP, _OTHER_STEP = 0.5, 0.4
# A hydrogen atom whose bond is rigid only bends, at about half the frequency of the stretch.
_RIGID_BOND = 2.0
# In bohr: the move in one default step at the thermal speed √(kT/m), and of the fastest atom. The
# first keeps 0.5 fs for hydrogen up to 1,200 K, and 2 fs for Si up to 2,100 K.
_THERMAL_MOVE, _FASTEST_MOVE = 0.016 / Bohr, 0.1 / Bohr
# A step is refused beyond these multiples of the default. That for hydrogen is 1.25 fs, a seventh
# of the period of O–H. Heavier atoms have more leeway, since some have very soft bonds.
_HYDROGEN_LEEWAY, _OTHER_LEEWAY, _MOVE_LEEWAY = 2.5, 8.0, 4.0
# The default step is rounded down to one of these numbers of fs, times a power of ten.
_ROUND_STEPS = (1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 6.0, 8.0)
_LONGEST_DEFAULT = 5 * FEMTOSECOND
# The default coupling times in steps, as ASE's manual advises, and the least for "npt".
_THERMOSTAT_STEPS, _BAROSTAT_STEPS, _LEAST_COUPLING_STEPS = 100, 1000, 10
# A time without a unit that is below this share of its default was most likely meant in fs or ps.
_BARE_SHARE = 0.25
# A number of fs below this share of its default is nearer to the default if read as ps.
_PS_SHARE = 1000**-0.5


class _Pace(NamedTuple):
    """One bound on the time step."""

    default: float
    leeway: float
    cause: str


def with_times(md: MdSettings, freedom: Freedom, velocities: Array, ripples: bool) -> MdSettings:
    """The table with its three times filled in, for these first velocities.

    If the density `ripples` as atoms cross the grid, one pass a step follows it only in half steps.
    """
    paces = _paces(md, freedom, velocities)
    default = _default_step(paces)
    timestep = _given_or(md, "timestep", default / 2 if ripples else default)
    tightest = min(paces, key=lambda pace: pace.default * pace.leeway)
    if timestep > (longest := tightest.default * tightest.leeway):
        raise InputError(
            f"md.timestep of {timestep / FEMTOSECOND:.3g} fs is too long for {tightest.cause}; "
            f"the most is {longest / FEMTOSECOND:.3g} fs, and the default "
            f"{default / FEMTOSECOND:g} fs"
        )
    couplings = {
        "thermostat_time": _given_or(md, "thermostat_time", _THERMOSTAT_STEPS * timestep),
        "barostat_time": _given_or(md, "barostat_time", _BAROSTAT_STEPS * timestep),
    }
    for key, time in couplings.items():
        if md.ensemble == "npt" and time < _LEAST_COUPLING_STEPS * timestep:
            raise InputError(
                f'md.{key} of {time / FEMTOSECOND:.3g} fs would make "npt" unstable; it must span '
                f"at least {_LEAST_COUPLING_STEPS} steps of {timestep / FEMTOSECOND:.3g} fs"
            )
    return md.model_copy(update={"timestep": timestep, **couplings})


def short_step_doubts(md: MdSettings, freedom: Freedom, velocities: Array) -> list[str]:
    default = _default_step(_paces(md, freedom, velocities))
    if not md.timestep or md.timestep >= _PS_SHARE * default:
        return []
    return [
        f"md.timestep of {md.timestep / FEMTOSECOND:.3g} fs is far below the default of "
        f"{default / FEMTOSECOND:g} fs, so the atoms will hardly move; was it meant in ps?"
    ]


def _given_or(md: MdSettings, key: str, default: float) -> float:
    time: float | None = getattr(md, key)
    if time is None:
        return default
    if time < _BARE_SHARE * default and not md.has_unit(key):
        unit = "ps" if time * FEMTOSECOND < _PS_SHARE * default else "fs"
        raise InputError(
            f"md.{key} = {time:g} would be in atomic units, and so only {time / FEMTOSECOND:.3g} "
            f'fs; write its unit, as in "{time:g} {unit}", or "{time:g} au" if that is meant'
        )
    return time


def _paces(md: MdSettings, freedom: Freedom, velocities: Array) -> list[_Pace]:
    """The bounds from each element's vibrations, from the temperature and from the fastest atom."""
    numbers, masses = freedom.start.numbers, freedom.masses
    moves = ~freedom.is_fixed
    steps = np.where(numbers == 1, _HYDROGEN_STEP, _OTHER_STEP) * np.sqrt(masses / DALTON)
    for rule in freedom.constraints.others:
        if isinstance(rule, FixBondLengths):
            ends = np.unique(rule.pairs)
            hydrogens = ends[numbers[ends] == 1]
            steps[hydrogens] = _RIGID_BOND * _HYDROGEN_STEP * np.sqrt(masses[hydrogens] / DALTON)
    paces = []
    for number in np.unique(numbers[moves]):
        step = steps[moves & (numbers == number)].min() * FEMTOSECOND
        if number == 1:
            paces.append(_Pace(step, _HYDROGEN_LEEWAY, "hydrogen"))
        else:
            paces.append(_Pace(step, _OTHER_LEEWAY, f"the mass of {chemical_symbols[number]}"))
    temperature = freedom.temperature(velocities)
    if md.ensemble != "nve":
        temperature = max(temperature, md.temperature)
    if temperature > 0:
        speed = math.sqrt(temperature / masses[moves].min())
        cause = f"a temperature of {temperature * Hartree / kB:,.0f} K"
        paces.append(_Pace(_THERMAL_MOVE / speed, _MOVE_LEEWAY, cause))
    if freedom.start.velocities is not None and velocities.any():
        speed = np.linalg.norm(velocities, axis=1).max()
        paces.append(_Pace(_FASTEST_MOVE / speed, _MOVE_LEEWAY, "the structure's fastest atom"))
    return paces


def _default_step(paces: list[_Pace]) -> float:
    timestep = min(_LONGEST_DEFAULT, *(pace.default for pace in paces))
    femtoseconds = timestep / FEMTOSECOND * (1 + 1e-9)
    power = 10.0 ** math.floor(math.log10(femtoseconds))
    return max(step for step in _ROUND_STEPS if step * power <= femtoseconds) * power * FEMTOSECOND
