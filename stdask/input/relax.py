"""The [relax] table."""

from typing import Annotated

from pydantic import BeforeValidator

from stdask.errors import InputError
from stdask.input.tables import Table
from stdask.input.units import FORCE, STRESS
from stdask.input.values import NOT_NEGATIVE, POSITIVE, Count, Flag, Integer, quantity, show

# The default limits of a relaxation in atomic units: 0.03 eV/Å and 0.1 GPa.
_MAX_FORCE, _MAX_STRESS = 5.83407e-4, 3.39893e-6


def _listed(value: object) -> object:
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple | range):
        raise InputError(f"must be a list of atoms, counted from 0, not {show(value)}")
    return value


AtomList = Annotated[tuple[Annotated[Integer, NOT_NEGATIVE], ...], BeforeValidator(_listed)]


class RelaxSettings(Table):
    """[relax]: what `stdask relax` moves, and when it stops."""

    max_force: Annotated[float, quantity(FORCE), POSITIVE] = _MAX_FORCE
    max_stress: Annotated[float, quantity(STRESS), POSITIVE] | None = None
    max_steps: Count = 200
    cell: Flag = False
    constraints: Flag = True
    fixed: AtomList | None = None

    @property
    def stress_limit(self) -> float:
        """The stress at which a cell counts as relaxed: by default in proportion to `max_force`."""
        return self.max_stress or _MAX_STRESS * self.max_force / _MAX_FORCE
