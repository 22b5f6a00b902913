"""The [eos] table."""

from stdask.input.tables import Table


class EosSettings(Table):
    """[eos]: the volumes of `stdask eos`."""
