"""The blocks of a CIF or an mmCIF, as columns of text by tag."""

import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from gemmi import cif

from stdask.arrays import Array
from stdask.errors import InputError

_BARE_OPERATION = re.compile(
    r"(?im)^([ \t]*(?:\d+[ \t]+(?=\S))?)((?:[-+xyz\d/. ]+,){2}[-+xyz\d/. ]+)$"
)


class CifBlock(dict[str, list[str]]):
    """Columns by tag, in lower case and with _ for a dot. A value that is left open is empty."""

    def column(self, *tags: str) -> list[str]:
        """The column of the first of these tags that has any value."""
        return next((self[tag] for tag in tags if any(self.get(tag, ()))), [])

    def text(self, *tags: str) -> str:
        return "".join(self.column(*tags)[:1]).strip()

    def numbers(self, tag: str, default: float | None = None) -> Array:
        """A column as numbers, without uncertainties such as that in 4.05(2)."""
        values = []
        for row, word in enumerate(self.get(tag, ())):
            try:
                top, _, bottom = word.partition("(")[0].partition("/")
                values.append(float(top) / float(bottom or 1))
            except (ValueError, ZeroDivisionError):
                if word or default is None:
                    place = f" in row {row + 1}" * (len(self[tag]) > 1)
                    fault = f"{tag}{place} should be a number, not {word or '?'!r}"
                    raise InputError(fault) from None
                values.append(default)
        return np.array(values)

    def rows(self, kept: Array) -> "CifBlock":
        """The block with only the sites that the mask `kept` selects."""
        sites = (tag for tag in self if re.match("_atom_site_(?!aniso|moment)", tag))
        whole = (tag for tag in sites if len(self[tag]) == len(kept))
        return CifBlock(self | {tag: np.array(self[tag])[kept].tolist() for tag in whole})


def blocks(text: str) -> list[CifBlock]:
    text = text.encode("ascii", errors="replace").decode()
    text = _BARE_OPERATION.sub(lambda match: match[1] + match[2].replace(" ", ""), text)
    try:
        parsed = list(_strict_blocks(text))
    except (ValueError, RuntimeError) as error:
        parsed = _lenient_blocks(text, str(error))
    return [
        CifBlock(
            (tag.lower().replace(".", "_"), ["" if v in ("?", ".") else v for v in values])
            for tag, values in block.items()
        )
        for block in parsed
    ]


def _strict_blocks(text: str) -> Iterator[dict[str, list[str]]]:
    for block in cif.read_string(text, check_level=0):
        tags = [tag for item in block for tag in _tags(item)]
        yield {tag: [cif.as_string(value) for value in block.find_values(tag)] for tag in tags}


def _tags(item: Any) -> list[str]:
    return [item.pair[0]] if item.pair else item.loop.tags if item.loop else []


def _lenient_blocks(text: str, fault: str) -> list[dict[str, list[str]]]:
    """The blocks as ASE parses them, which allows values without the quotes that CIF asks for."""
    from ase.io.cif import parse_cif

    try:
        with warnings.catch_warnings():
            # ASE would drop the row, and with it an atom or a symmetry.
            warnings.filterwarnings("error", message="Wrong number")
            return [
                {tag: list(map(str, v if isinstance(v, list) else [v])) for tag, v in block.items()}
                for block in parse_cif(io.BytesIO(text.encode()))
            ]
    except Exception:  # ASE's faults are of every type, and name no line.
        place = re.match(r"\w+:(\d+)\S* (.*)", fault)
        cause = f"at line {place[1]}, {place[2].lower()}" if place else fault
        raise InputError(
            f"cannot be read as a CIF ({cause}); every row of a loop needs all its values, "
            "and a value with spaces needs quotes"
        ) from None
