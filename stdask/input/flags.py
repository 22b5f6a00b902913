"""The values of command-line flags that choose among names."""

from stdask.errors import located
from stdask.input.values import chosen_name


def flag_choice(flag: str, value: str, names: tuple[str, ...]) -> str:
    """The one of `names` that `value` spells, in any case. A refusal begins with `flag`."""
    with located(flag):
        return chosen_name(value, names)
