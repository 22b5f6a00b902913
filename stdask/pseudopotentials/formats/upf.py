"""Quantum ESPRESSO's UPF, versions 1 and 2: v(r) in rydberg.

Version 1 is not XML, and many files of version 2 are not well formed, so tags are matched as text.
"""

import re
from collections import Counter
from pathlib import Path

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.pseudopotentials.formats import checks
from stdask.pseudopotentials.formats.fortran import number, numbers
from stdask.pseudopotentials.formats.mesh import even_table
from stdask.pseudopotentials.species import Species

_RYDBERG = 0.5
_TAG = re.compile(r"""<(/?)(UPF|PP_\w+)(?:\.\d+)*((?:"[^"]*"|'[^']*'|[^<>"'])*+)>""", re.I)
_ATTRIBUTE = re.compile(r"""\b(\w+)\s*=\s*(["'])(.*?)\2""", re.DOTALL)
_LDA_WORDS = {"LDA", "SLA", "PZ", "PW", "VWN", "WIG", "HL", "GL", "NOGX", "NOGC"}
# The lines of a version 1 header, under the names that version 2 gives them.
_HEADER_LINES = {
    "element": 1,
    "pseudo_type": 2,
    "core_correction": 3,
    "z_valence": 5,
    "mesh_size": 9,
}


def recognises(text: str) -> bool:
    return re.search(r"<(UPF|PP_INFO|PP_HEADER)\b", text, re.I) is not None


def parse(text: str, symbol: str, path: Path) -> Species:
    header, sections = _split(text)
    version = 2 if header else 1
    header = header or _positional_header(_only(sections, "PP_HEADER"))
    for key in ("element", "z_valence"):
        if not header.get(key):
            raise InputError(f"PP_HEADER has no {key}")
    checks.check_element(header["element"], symbol)
    valence = number(header["z_valence"], "z_valence")
    checks.check_valence(valence, symbol)
    _check_local(header, sections, version)
    _check_no_core(header, sections)

    mesh, local = (numbers(_only(sections, name), name) for name in ("PP_R", "PP_LOCAL"))
    size = number(header.get("mesh_size", str(len(mesh))), "mesh_size")
    if not len(mesh) == len(local) == size:
        raise InputError(
            f"is cut short or damaged: the mesh has {size:g} points, "
            f"PP_R {len(mesh)} and PP_LOCAL {len(local)}"
        )
    table = even_table(mesh, _RYDBERG * local, valence, str(path))
    return Species(symbol, valence, *table, str(path), _functional(header.get("functional", "")))


def _split(text: str) -> tuple[dict[str, str], dict[str, list[str]]]:
    """The attributes of the header, and the texts of the innermost sections by name."""
    # Free text may hold anything, also what looks like a tag.
    text = re.sub(r"<!--.*?(-->|\Z)", "", text, flags=re.DOTALL)
    text = re.sub(r"(<PP_INFO\s*>).*?(?=</PP_INFO|\Z)", r"\1", text, flags=re.DOTALL | re.I)
    header: dict[str, str] = {}
    sections: dict[str, list[str]] = {}
    unclosed: Counter[str] = Counter()
    start = 0
    for tag in _TAG.finditer(text):
        closing, name, attributes = tag[1], tag[2].upper(), tag[3]
        if closing:
            unclosed[name] -= 1
            sections.setdefault(name, []).append(text[start : tag.start()])
        elif not attributes.endswith("/"):
            unclosed[name] += 1
        if name == "PP_HEADER":
            header |= {k.lower(): value.strip() for k, _, value in _ATTRIBUTE.findall(attributes)}
        start = tag.end()
    if +unclosed:
        raise InputError(f"is cut short: <{list(+unclosed)[-1]}> is never closed")
    if text[start:].lstrip().startswith("<"):
        raise InputError("is cut short: it ends inside a tag")
    return header, sections


def _only(sections: dict[str, list[str]], name: str) -> str:
    found = sections.get(name, [])
    if len(found) != 1:
        raise InputError(f"needs one <{name}> section, but has {len(found)}")
    return found[0]


def _positional_header(text: str) -> dict[str, str]:
    lines = [line for line in text.split("\n") if line.strip()]
    if len(lines) < 11 or len(lines[10].split()) < 2:
        raise InputError("PP_HEADER is incomplete")
    header = {key: lines[index].split()[0] for key, index in _HEADER_LINES.items()}
    header["functional"] = re.split("exchange", lines[4], flags=re.I)[0]
    header["number_of_proj"] = lines[10].split()[1]
    return header


def _check_local(header: dict[str, str], sections: dict[str, list[str]], version: int) -> None:
    kind = header.get("pseudo_type", "").upper()
    if kind == "1/R" or _is_set(header, "is_coulomb"):
        raise InputError("is a bare Coulomb potential; for a bare nucleus use gaussian_nuclei")
    if kind in ("US", "USPP", "PAW") or _is_set(header, "is_ultrasoft", "is_paw"):
        raise checks.projectors_error()
    projectors = [_projector(text, version) for text in sections.get("PP_BETA", [])]
    if any(projector.any() for projector in projectors) and _has_strength(sections, version):
        raise checks.projectors_error()
    declared = number(header.get("number_of_proj", "0"), "number_of_proj")
    if len(projectors) < declared:
        raise InputError(f"is cut short: it has {len(projectors)} of {declared:g} projectors")
    if not projectors:
        local = _only(sections, "PP_LOCAL").split()
        if any(channel.split() != local for channel in sections.get("PP_VNL", [])):
            raise checks.projectors_error()


def _projector(text: str, version: int) -> Array:
    if version == 2:
        return numbers(text, "PP_BETA")
    # A line of labels, the number of values, the values, and perhaps more labels.
    count, *words = text.strip().partition("\n")[2].split() or [""]
    return numbers(" ".join(words[: int(number(count, "PP_BETA"))]), "PP_BETA")


def _has_strength(sections: dict[str, list[str]], version: int) -> bool:
    text = _only(sections, "PP_DIJ")
    if version == 1:
        # A count, then one line "i j D" for each entry.
        text = " ".join(line.split()[-1] for line in text.strip().split("\n")[1:] if line.strip())
    return bool(numbers(text, "PP_DIJ").any())


def _check_no_core(header: dict[str, str], sections: dict[str, list[str]]) -> None:
    core = numbers(" ".join(sections.get("PP_NLCC", [])), "PP_NLCC")
    if core.any() or (_is_set(header, "core_correction") and not core.size):
        raise checks.core_correction_error()


def _is_set(header: dict[str, str], *flags: str) -> bool:
    return any(header.get(flag, "").upper().lstrip(".").startswith(("T", "1")) for flag in flags)


def _functional(name: str) -> str | None:
    words = re.findall(r"[^\s+-]+", name.upper())
    if not words:
        return None
    return "lda" if set(words) <= _LDA_WORDS else " ".join(name.split())
