"""The [eos] table."""

from typing import Annotated

from pydantic import field_validator

from stdask.errors import InputError
from stdask.input.tables import Table
from stdask.input.units import FORCE
from stdask.input.values import POSITIVE, Count, FlagOrAuto, Number, quantity

# The fit has four parameters, and needs a further point to show its error.
_FEWEST_POINTS, _MOST_POINTS = 5, 100
_NARROWEST, _WIDEST = 0.005, 0.4
# The default limit on the forces in atomic units: 0.02 eV/Å.
_MAX_FORCE = 3.88938e-4


class EosSettings(Table):
    """[eos]: the volumes that `stdask eos` computes, and whether it relaxes each."""

    range: Number = 0.06
    points: Count = 7
    relax: FlagOrAuto = None
    max_force: Annotated[float, quantity(FORCE), POSITIVE] = _MAX_FORCE
    max_steps: Count = 200

    @field_validator("range")
    @classmethod
    def _is_a_share(cls, share: float) -> float:
        if not _NARROWEST <= share <= _WIDEST:
            raise InputError(
                f"is the share of the volume to each side, such as 0.06, and must be between "
                f"{_NARROWEST} and {_WIDEST}, not {share:g}"
            )
        return share

    @field_validator("points")
    @classmethod
    def _enough_to_fit(cls, points: int) -> int:
        if not _FEWEST_POINTS <= points <= _MOST_POINTS:
            raise InputError(f"must be between {_FEWEST_POINTS} and {_MOST_POINTS}, not {points}")
        return points
