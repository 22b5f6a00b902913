"""Quantum ESPRESSO's UPF, versions 1 and 2, in rydberg and bohr."""

import re
from pathlib import Path

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.pseudopotentials import functionals, spms
from stdask.pseudopotentials.formats import checks
from stdask.pseudopotentials.formats.fortran import number, numbers
from stdask.pseudopotentials.formats.radial_data import RadialData
from stdask.pseudopotentials.formats.upf_projectors import RYDBERG, read_channels
from stdask.pseudopotentials.formats.upf_tags import Sections
from stdask.pseudopotentials.species import Species

# The lines of a version 1 header, under the names that version 2 gives them.
_HEADER_LINES = {
    "element": 1,
    "pseudo_type": 2,
    "core_correction": 3,
    "z_valence": 5,
    "wfc_cutoff": 7,
    "mesh_size": 9,
}


def recognises(text: str) -> bool:
    return re.search(r"<(UPF|PP_INFO|PP_HEADER)\b", text, re.I) is not None


def element(text: str) -> str:
    return _header(Sections(text))[1]["element"].capitalize()


def parse(text: str, symbol: str, path: Path) -> Species:
    sections = Sections(text)
    version, header = _header(sections)
    checks.check_element(header["element"].capitalize(), symbol)
    valence = number(header["z_valence"], "z_valence")
    checks.check_valence(valence, symbol)
    _check_kind(header, sections)

    mesh, local = (numbers(sections.only(name).text, name) for name in ("PP_R", "PP_LOCAL"))
    size = number(header.get("mesh_size", str(len(mesh))), "mesh_size")
    if not len(mesh) == len(local) == size:
        raise InputError(
            f"is cut short or damaged: the mesh has {size:g} points, "
            f"PP_R {len(mesh)} and PP_LOCAL {len(local)}"
        )
    channels = read_channels(sections, version, len(mesh))
    if channels and _has_spin_orbit(header, sections):
        raise checks.unsupported("a pseudopotential with spin–orbit coupling")
    if channels and version == 1 and not sections.every("PP_RHOATOM"):
        # Version 1 has no closing tag, and what tells of spin–orbit coupling comes last.
        raise InputError("is cut short: it has no <PP_RHOATOM>")
    core, atom = _core_density(header, sections, len(mesh)), _atomic_density(sections, mesh)
    functional = functionals.from_espresso(header.get("functional", ""))
    cutoff = spms.recommended_cutoff(text.partition("<PP_HEADER")[0]) or _cutoff(header)
    data = RadialData(mesh, RYDBERG * local, channels, core, atom)
    return data.species(symbol, valence, str(path), functional, cutoff)


def _header(sections: Sections) -> tuple[int, dict[str, str]]:
    """The version of the format, and the entries of PP_HEADER."""
    attributes, lines = sections.only("PP_HEADER")
    header = attributes or _positional_header(lines)
    for key in ("element", "z_valence"):
        if not header.get(key):
            raise InputError(f"PP_HEADER has no {key}")
    return (2 if attributes else 1), header


def _positional_header(text: str) -> dict[str, str]:
    lines = [line for line in text.split("\n") if line.strip()]
    if len(lines) < 11 or len(lines[10].split()) < 2:
        raise InputError("PP_HEADER is incomplete")
    header = {key: lines[index].split()[0] for key, index in _HEADER_LINES.items()}
    header["functional"] = re.split("exchange", lines[4], flags=re.I)[0]
    header["number_of_proj"] = lines[10].split()[1]
    return header


def _check_kind(header: dict[str, str], sections: Sections) -> None:
    kind = header.get("pseudo_type", "").upper()
    if kind == "1/R" or _is_set(header, "is_coulomb"):
        raise InputError("is a bare Coulomb potential; for a bare nucleus use gaussian_nuclei")
    if kind == "PAW" or _is_set(header, "is_paw"):
        raise checks.unsupported("a PAW data set")
    if kind in ("US", "USPP") or _is_set(header, "is_ultrasoft"):
        raise checks.unsupported("an ultrasoft pseudopotential")
    count = len(sections.every("PP_BETA"))
    declared = number(header.get("number_of_proj", "0"), "number_of_proj")
    if count < declared:
        raise InputError(f"is cut short: it has {count} of {declared:g} projectors")
    if not count:
        local = sections.only("PP_LOCAL").text.split()
        if any(channel.text.split() != local for channel in sections.every("PP_VNL")):
            raise checks.unsupported("a semilocal pseudopotential")


def _has_spin_orbit(header: dict[str, str], sections: Sections) -> bool:
    # Version 1 has a line "l j" for each projector.
    lines = [line.split() for line in sections.text("PP_ADDINFO").split("\n")]
    has_j = any(number(line[1], "PP_ADDINFO") for line in lines if len(line) == 2)
    return has_j or _is_set(header, "has_so")


def _core_density(header: dict[str, str], sections: Sections, size: int) -> Array | None:
    core = numbers(sections.text("PP_NLCC"), "PP_NLCC")
    declared = _is_set(header, "core_correction")
    if not core.any() and (core.size or not declared):
        return None
    if not declared:
        raise InputError("has a core density in PP_NLCC, but its header denies a core correction")
    if len(core) != size:
        raise InputError(
            f"is damaged: its core correction, PP_NLCC, has {len(core)} of {size} values"
        )
    return core


def _atomic_density(sections: Sections, mesh: Array) -> Array | None:
    """n(r), from the file's 4πr² n(r). It only starts the loop, so a bad table is passed over."""
    try:
        shells = numbers(sections.text("PP_RHOATOM"), "PP_RHOATOM")
    except InputError:
        return None
    if len(shells) != len(mesh):
        return None
    return shells / (4 * np.pi * np.where(mesh > 0, mesh, 1) ** 2)


def _cutoff(header: dict[str, str]) -> float | None:
    """The recommended cutoff in hartree, which most files leave at zero."""
    try:
        cutoff = RYDBERG * number(header.get("wfc_cutoff", ""), "wfc_cutoff")
    except InputError:
        return None
    return cutoff if cutoff >= 1 else None


def _is_set(header: dict[str, str], flag: str) -> bool:
    return header.get(flag, "").upper().lstrip(".").startswith(("T", "1"))
