"""The [md] table."""

from typing import Annotated, Self

from pydantic import model_validator

from stdask.errors import InputError
from stdask.input.relax import AtomList
from stdask.input.tables import Table
from stdask.input.units import STRESS, TIME
from stdask.input.values import (
    NOT_NEGATIVE,
    POSITIVE,
    Count,
    Energy,
    Flag,
    Integer,
    choice,
    quantity,
)

# The default temperature and pressure in atomic units: 300 K and 1 bar.
_TEMPERATURE, _PRESSURE = 9.500431543068665e-4, 3.3989309708932495e-9
HOT = 0.02
"""The k_B T in hartree, 0.54 eV or 6,300 K, above which matter counts as hot.

It is twice a metal's default smearing, so a greater width is meant as a true temperature.
"""
# Numbers without a unit are refused from these sizes on: 14 eV and 9 GPa.
_BARE_TEMPERATURE, _BARE_PRESSURE = 0.5, 3e-4

_Time = Annotated[float, quantity(TIME), POSITIVE]


class MdSettings(Table):
    """[md]: how `stdask md` moves the atoms. Times that are None follow from the structure."""

    steps: Count = 1000
    timestep: _Time | None = None
    ensemble: Annotated[str, choice("nve", "nvt", "npt")] = "nvt"
    temperature: Annotated[Energy, NOT_NEGATIVE] = _TEMPERATURE
    pressure: Annotated[float, quantity(STRESS)] = _PRESSURE
    thermostat_time: _Time | None = None
    barostat_time: _Time | None = None
    seed: Annotated[Integer, NOT_NEGATIVE] = 0
    draw_velocities: Flag = False
    save_every: Count = 1
    constraints: Flag = True
    fixed: AtomList | None = None

    @model_validator(mode="after")
    def _plausible(self) -> Self:
        if self.temperature >= _BARE_TEMPERATURE and not self.has_unit("temperature"):
            raise InputError(
                f"temperature = {self.temperature:g} would be in hartree; write its unit, as in "
                f'"{self.temperature:g} K" or "{self.temperature:g} eV"'
            )
        if abs(self.pressure) >= _BARE_PRESSURE and not self.has_unit("pressure"):
            raise InputError(
                f"pressure = {self.pressure:g} would be in hartree/bohr^3, of 29,421 GPa each; "
                f'write its unit, as in "{self.pressure:g} bar" or "{self.pressure:g} GPa"'
            )
        if self.temperature == 0 and self.ensemble != "nve":
            raise InputError(
                'a thermostat needs a temperature above 0; to start at rest, set ensemble = "nve"'
            )
        return self
