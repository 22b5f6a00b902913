"""Which format a structure file has: by the input, its name, or what is in it."""

import re
from collections.abc import Callable
from pathlib import Path

from stdask.errors import InputError
from stdask.input.values import nearest
from stdask.structures import cube
from stdask.structures.formats import cif, espresso, gromacs, lammps, pdb, vasp, xsf, xyz
from stdask.structures.reading import Frames, Reading

# Each reader, by the name of its format, which is followed by extensions and by ASE's names.
_READERS_BY_NAMES: dict[tuple[str, ...], Callable[[str, Reading], Frames]] = {
    ("cif", "mmcif", "mcif"): cif.frames,
    ("cube", "cub"): cube.frames,
    ("espresso-in", "pwi", "qe", "espresso"): espresso.frames,
    ("g96", "gromos"): gromacs.g96_frames,
    ("gro", "gromacs"): gromacs.gro_frames,
    ("lammps-data", "lmp"): lammps.data_frames,
    ("lammps-dump", "lammps-dump-text", "lammpstrj"): lammps.dump_frames,
    ("pdb", "ent", "proteindatabank"): pdb.frames,
    ("vasp", "poscar", "contcar", "chgcar", "locpot"): vasp.poscar_frames,
    ("xdatcar", "vasp-xdatcar"): vasp.xdatcar_frames,
    ("xsf", "axsf"): xsf.frames,
    ("xyz", "extxyz", "ipi", "i-pi"): xyz.frames,
}
READERS = {names[0]: reader for names, reader in _READERS_BY_NAMES.items()}
_FORMATS = {name: names[0] for names in _READERS_BY_NAMES for name in names}
_VASP_NAMES = re.compile("POSCAR|CONTCAR|CHGCAR|LOCPOT|ELFCAR|PARCHG|AECCAR|^CHG$")
_NUMBER = r"[ \t]*[-+]?[\d.]+(?:[eEdD][-+]?\d+)?(?!\S)"
_VECTOR = rf"(?:{_NUMBER}){{3}}.*\n"
# A sure sign decides whatever the file is called. The others decide only if its name says nothing.
_SURE_SIGNS = {
    "lammps-dump": r"\A\s*ITEM: (TIME|UNITS)",
    "lammps-data": r"(?m)^[ \t]*\d+[ \t]+atoms\b(.*\n){1,40}?.*\d[ \t]+(xlo\s+xhi|avec)",
    "espresso-in": r"(?ims)\A(?!.*Program (PWSCF|CP)).*?^[ \t]*&system\b.*\b(ibrav|nat)\b",
    "xdatcar": r"(?m)^[ \t]*Direct configuration=.*\n(.*\n)+?[ \t]*Direct configuration=",
}
_SIGNS = {
    "cif": r"(?im)^[ \t]*_(atom_site|cell)[_.]",
    "pdb": r"(?m)^(ATOM  |HETATM).{24}[ \d.-]{24}",
    "xsf": r"(?m)^[ \t]*(PRIMCOORD|ATOMS)[ \d]*$",
    "cube": rf"\A.*\n.*\n((?:{_NUMBER}){{4}}.*\n){{4}}",
    "xdatcar": r"(?m)^[ \t]*Direct configuration=",
    "vasp": rf"\A.*\n{_NUMBER}.*\n({_VECTOR}){{3}}",
    "xyz": rf"\A\s*\d+[ \t]*\n.*\n[ \t]*\S+{_VECTOR}?",
    "gro": r"\A.*\n[ \t]*\d+[ \t]*\n.{20}( *-?\d+\.\d+){3}",
}
_HEAD = 200_000
"""The number of characters in which the signs are looked for."""


def named_format(name: str) -> str:
    """The format that `system.format` asks for."""
    from ase.io.formats import ioformats

    known = {key: key for key, entry in ioformats.items() if entry.can_read} | _FORMATS
    if chosen := known.get(name) or known.get(name.replace("_", "-")):
        return chosen
    guess = nearest(name, known)
    raise InputError(
        f"system.format must be one of {', '.join(READERS)} or a format of ASE's, not {name!r}"
        + (f"; did you mean {guess!r}?" if guess else "")
    )


def detected_format(path: Path, text: str, for_ase: Callable[[], Path], reading: Reading) -> str:
    """A file's format. `text` is empty if it is binary; `for_ase` gives a copy for ASE to read."""
    by_name, head = _by_name(path), text[:_HEAD]
    name = _by_signs(_SURE_SIGNS, head) or by_name or _by_ase(for_ase())
    # To ASE every .in is FHI-aims's.
    if not name or (name == "aims" and not re.search(r"(?m)^[ \t]*atom(_frac)?\s", text)):
        name = _by_signs(_SIGNS, head)
    if not name:
        raise InputError(
            "its format is unknown; give it an extension such as .cif, .xyz or .vasp, "
            "or set system.format"
        )
    if name in READERS and name != by_name:
        reading.notes.append(f"read as {name}")
    return name


def _by_name(path: Path) -> str:
    extension, name = path.suffix[1:].lower(), path.name.upper()
    # The extension decides first: POSCAR.cif is no POSCAR.
    if extension in _FORMATS:
        return _FORMATS[extension]
    if "XDATCAR" not in name and not _VASP_NAMES.search(name):
        return ""
    from ase.io.formats import extension2format, ioformats

    if extension in extension2format or extension in ioformats:
        return ""
    return "xdatcar" if "XDATCAR" in name else "vasp"


def _by_signs(signs: dict[str, str], head: str) -> str:
    return next((name for name, sign in signs.items() if re.search(sign, head)), "")


def _by_ase(path: Path) -> str:
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    try:
        name = filetype(str(path))
    except UnknownFileTypeError:
        return ""
    return _FORMATS.get(name, name) if name in ioformats and ioformats[name].can_read else ""
