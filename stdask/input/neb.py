"""The [neb] table."""

from typing import Annotated

from stdask.input.tables import Table
from stdask.input.units import FORCE
from stdask.input.values import POSITIVE, Count, FilePath, quantity


class NebSettings(Table):
    """[neb]: the path of `stdask neb`, and when it stops."""

    final: FilePath | None = None
    path: FilePath | None = None
    images: Count = 5
    max_force: Annotated[float, quantity(FORCE), POSITIVE] | None = None
