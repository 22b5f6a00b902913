"""The values of command-line flags that choose among names."""

from stdask.errors import InputError
from stdask.input.values import chosen_name


def flag_choice(flag: str, value: str, names: tuple[str, ...]) -> str:
    """The one of `names` that `value` spells, in any case. A refusal begins with `flag`."""
    try:
        return chosen_name(value, names)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
