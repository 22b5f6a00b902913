"""From an input file, or a dict with the same tables, to checked settings."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stdask.errors import InputError
from stdask.input.limits import MAX_INPUT_BYTES, MAX_KEY_PARTS
from stdask.input.settings import MethodSettings, Settings
from stdask.input.tables import validate
from stdask.input.text import NOT_UTF8, read_text
from stdask.input.values import expand_home, show

_LOOSE_TOKEN = re.compile(
    r"""
    \"{3}.*?\"{3} | '{3}.*?'{3} | "(?:\\.|[^"\\\n])*"? | '[^'\n]*' | \#[^\n]*  # passed over
    | (?<![\w.])(?P<number>(?:\d+\.\d*|\.\d+|\d+(?=[de]))(?:[de][+-]?\d+)? | inf)(?![\w.])
    | (?P<space>\xa0)
    """,
    re.VERBOSE | re.DOTALL | re.IGNORECASE | re.ASCII,
)
_ENDLESS_KEY = re.compile(rf"(?:\.[\w \t-]++){{{MAX_KEY_PARTS}}}")
_SYNTAX_HINTS = (
    (r"[“”‘’„]", 'use straight quotes (")'),
    (r'"[^"]*\\', "write / for \\ in a path"),
    (r"=\s*[+-]?\d+,\d", "write a decimal point, or put a list in [brackets]"),
    (r"=\s*[+-]?[\d.]+\s+[^\W\d]", 'a number with a unit needs quotes, as in "0.5 eV"'),
    (r"=\s*[^\W\d]", "a name or a path needs quotes"),
    (r"^[^=\[]*$", 'the input is TOML, with lines such as [system] and structure = "al.cif"'),
)


def load_settings(source: str | os.PathLike[str] | Mapping[str, Any]) -> Settings:
    """Checked settings. Paths are relative to the file, or for a dict to the working directory."""
    if isinstance(source, Mapping):
        return validate(Settings, source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"the input must be the path of a TOML file or a dict, not {show(source)}")
    path = expand_home(source).absolute()
    return validate(Settings, read_toml(path), path).model_copy(update={"source": path})


def validate_method(values: Mapping[str, Any]) -> MethodSettings:
    """The [method] table on its own. As in `stdask.density`, `name` may be called `method`."""
    if "method" not in values:
        return validate(MethodSettings, values)
    table = {"name" if key == "method" else key: value for key, value in values.items()}
    try:
        return validate(MethodSettings, table)
    except InputError as error:
        raise InputError(re.sub("^name:", "method:", str(error))) from None


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_INPUT_BYTES)
    if NOT_UTF8 in text:
        _check_encoding(path, text)
    # The parser's memory grows with the square of a key's parts.
    if _ENDLESS_KEY.search(_LOOSE_TOKEN.sub(lambda match: match["number"] or "_", text)):
        raise InputError(f"{path}: a key has more than {MAX_KEY_PARTS} dotted parts")
    try:
        return tomllib.loads(_LOOSE_TOKEN.sub(_in_toml_spelling, text))
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: its lists are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {_syntax_fault(str(error), text)}") from None


def _check_encoding(path: Path, text: str) -> None:
    """Only a comment may have bytes that are not UTF-8. In a unit or a path they would mislead."""
    code = _LOOSE_TOKEN.sub(lambda match: "" if match[0].startswith("#") else match[0], text)
    for number, line in enumerate(code.split("\n"), start=1):
        if NOT_UTF8 in line:
            raise InputError(f"{path}: line {number} is not UTF-8; save the file as UTF-8")


def _in_toml_spelling(match: re.Match[str]) -> str:
    """TOML has no 1d-4, .5, 5., Inf or no-break space, but their meaning is plain."""
    if match["space"]:
        return " "
    number = match["number"]
    return repr(float(number.lower().replace("d", "e"))) if number else match[0]


def _syntax_fault(message: str, text: str) -> str:
    place = re.search(r"line (\d+), column \d+", message)
    if not place and "end of document" not in message:
        return message
    line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()[:200]
    if "overwrite" in message or "twice" in message:
        hints = ["a key or a table may be given only once"]
    else:
        hints = [hint for pattern, hint in _SYNTAX_HINTS if line and re.search(pattern, line)]
    # The parser saw numbers in TOML's spelling, so its column may not be that of the file.
    message = re.sub(r", column \d+", "", message)
    return f"{message}{': ' if line else ''}{line}{f'; {hints[0]}' if hints else ''}"
