"""The SPMS table of soft norm-conserving PBE pseudopotentials, and the cutoffs that they need.

M. F. Shojaei, J. E. Pask, A. J. Medford and P. Suryanarayana, Comput. Phys. Commun. 283, 108594
(2023). Its makers ship it in the package sparc-x-api.
"""

import math
import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from stdask.errors import InputError

CREDIT = "SPMS 1.0 (Shojaei et al. 2023)"

_FILE_NAME = re.compile(r"\d+_([A-Z][a-z]?)_.*_v1\.0\.psp8")
_SPACING = re.compile(r"Mesh\s+size\s+\(1[ed]-0*[34]\s[^)]*\):\s+(0?\.\d+)\s+Bohr", re.IGNORECASE)
# The part of a grid's highest wave number, π/h, up to which SPARC's finite differences are as
# good as plane waves.
_USABLE_FRACTION = 0.72


@cache
def files() -> dict[str, Path]:
    """The table's file for each element. Importing its package would take half a second."""
    package = find_spec("sparc")
    folders = (package and package.submodule_search_locations) or []
    paths = [path for folder in folders for path in sorted(Path(folder, "psp").glob("*.psp8"))]
    by_element = {match[1]: path for path in paths if (match := _FILE_NAME.fullmatch(path.name))}
    if not by_element:
        raise InputError("the SPMS table is not installed; run: pip install sparc-x-api")
    return by_element


def recommended_cutoff(text: str) -> float | None:
    """The cutoff (f π/h)²/2 in whole hartree, with f = `_USABLE_FRACTION`; None if no SPMS file.

    A file gives the grid spacings for errors of 1e-3 and 1e-4 hartree per atom. Their geometric
    mean h stands for 3e-4 hartree, or 9 meV.
    """
    spacings = [float(spacing) for spacing in _SPACING.findall(text)]
    if len(spacings) != 2 or not all(spacings):
        return None
    spacing = math.sqrt(math.prod(spacings))
    return float(math.ceil((_USABLE_FRACTION * math.pi / spacing) ** 2 / 2))
