"""Which format a structure file has: by the input, its name, or what is in it."""

import re
from collections.abc import Callable
from pathlib import Path

from stdask.errors import InputError
from stdask.input.values import nearest
from stdask.structures import cube
from stdask.structures.formats import cif, espresso, gromacs, lammps, pdb, vasp, xsf, xyz
from stdask.structures.reading import Frames, Reading

READERS: dict[str, Callable[[str, Reading], Frames]] = {
    "cif": cif.frames,
    "cube": cube.frames,
    "espresso-in": espresso.frames,
    "g96": gromacs.g96_frames,
    "gro": gromacs.gro_frames,
    "lammps-data": lammps.data_frames,
    "lammps-dump": lammps.dump_frames,
    "pdb": pdb.frames,
    "vasp": vasp.poscar_frames,
    "xdatcar": vasp.xdatcar_frames,
    "xsf": xsf.frames,
    "xyz": xyz.frames,
}
# Extensions, and ASE's names.
_OTHER_NAMES = {
    "cif": "mmcif mcif",
    "cube": "cub",
    "espresso-in": "pwi qe espresso",
    "g96": "gromos",
    "gro": "gromacs",
    "lammps-data": "lmp",
    "lammps-dump": "lammps-dump-text lammpstrj",
    "pdb": "ent proteindatabank",
    "vasp": "poscar contcar chgcar locpot",
    "xdatcar": "vasp-xdatcar",
    "xsf": "axsf",
    "xyz": "extxyz ipi i-pi",
}
_FORMATS = {other: name for name in READERS for other in [name, *_OTHER_NAMES[name].split()]}
_VASP_NAMES = re.compile("POSCAR|CONTCAR|CHGCAR|LOCPOT|ELFCAR|PARCHG|AECCAR|^CHG$")
_NUMBER = r"[ \t]*[-+]?[\d.]+(?:[eEdD][-+]?\d+)?(?!\S)"
_VECTOR = rf"(?:{_NUMBER}){{3}}.*\n"
# What decides whatever the file is called, and what decides if its name says nothing.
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


def named_format(name: str) -> str:
    """The format that `system.format` asks for."""
    from ase.io.formats import ioformats

    known = _FORMATS | {
        key: _FORMATS.get(key, key) for key, one in ioformats.items() if one.can_read
    }
    if found := known.get(name) or known.get(name.replace("_", "-")):
        return found
    guess = nearest(name, known)
    raise InputError(
        f"system.format must be one of {', '.join(READERS)} or a format of ASE's, not {name!r}"
        + (f"; did you mean {guess!r}?" if guess else "")
    )


def detected_format(path: Path, text: str, for_ase: Callable[[], Path], reading: Reading) -> str:
    """`text` is empty for a binary file. `for_ase` makes a copy that ASE can read."""
    by_name, head = _by_name(path), text[:_HEAD]
    found = _by_signs(_SURE_SIGNS, head) or by_name or _by_ase(for_ase())
    # To ASE every .in is FHI-aims's.
    if not found or (found == "aims" and not re.search(r"(?m)^[ \t]*atom(_frac)?\s", text)):
        found = _by_signs(_SIGNS, head)
    if not found:
        raise InputError(
            "its format is unknown; give it an extension such as .cif, .xyz or .vasp, "
            "or set system.format"
        )
    if found in READERS and found != by_name:
        reading.notes.append(f"read as {found}")
    return found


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
