"""The [phonons] table."""

from typing import Annotated

from stdask.input.tables import Table
from stdask.input.values import Count, entries


class PhononSettings(Table):
    """[phonons]: the supercell of `stdask phonons`."""

    supercell: Annotated[tuple[Count, ...], entries(3, 3)] | None = None
