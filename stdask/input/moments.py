"""The forms that `system.magnetic_moments` can take."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import PlainValidator, TypeAdapter

from stdask.input.values import BY_ELEMENT, Number

_ONE = TypeAdapter(Number)
_BY_ATOM = TypeAdapter(tuple[Number, ...])
_BY_ELEMENT = TypeAdapter(Annotated[dict[str, Number], BY_ELEMENT])


def _moments(value: Any) -> object:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return _BY_ELEMENT.validate_python(value)
    return (_BY_ATOM if isinstance(value, list | tuple) else _ONE).validate_python(value)


Moments = Annotated[float | tuple[float, ...] | dict[str, float], PlainValidator(_moments)]
"""One for all atoms, one for each atom, or one for each element."""
