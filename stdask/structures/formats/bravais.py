"""The cells that Quantum ESPRESSO's ibrav stands for, as its INPUT_PW defines them."""

from collections.abc import Sequence

import numpy as np
from ase.geometry import cellpar_to_cell

from stdask.arrays import Array
from stdask.errors import InputError

_PRIMITIVE = [[2, 0, 0], [0, 2, 0], [0, 0, 2]]
_BODY = [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]
_BASE = [[1, 1, 0], [-1, 1, 0], [0, 0, 2]]
# For each ibrav: its free lengths, its free angles in the order of celldm(4) to celldm(6),
# and twice its vectors in those of the conventional cell.
_LATTICES = {
    1: ("a", "", _PRIMITIVE),
    2: ("a", "", [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]]),
    3: ("a", "", _BODY),
    -3: ("a", "", [[-1, 1, 1], [1, -1, 1], [1, 1, -1]]),
    4: ("ac", "", _PRIMITIVE),
    5: ("a", "γ", _PRIMITIVE),
    -5: ("a", "γ", _PRIMITIVE),
    6: ("ac", "", _PRIMITIVE),
    7: ("ac", "", [[1, -1, 1], [1, 1, 1], [-1, -1, 1]]),
    8: ("abc", "", _PRIMITIVE),
    9: ("abc", "", _BASE),
    -9: ("abc", "", [[1, -1, 0], [1, 1, 0], [0, 0, 2]]),
    91: ("abc", "", [[2, 0, 0], [0, 1, -1], [0, 1, 1]]),
    10: ("abc", "", [[1, 0, 1], [1, 1, 0], [0, 1, 1]]),
    11: ("abc", "", _BODY),
    12: ("abc", "γ", _PRIMITIVE),
    -12: ("abc", " β", _PRIMITIVE),
    13: ("abc", "γ", [[1, 0, -1], [0, 2, 0], [1, 0, 1]]),
    -13: ("abc", " β", _BASE),
    14: ("abc", "αβγ", _PRIMITIVE),
}


def bravais_cell(ibrav: int, ratios: Sequence[float], cosines: Sequence[float]) -> Array:
    """The cell vectors in units of a. `ratios` are b/a and c/a; `cosines` are celldm(4) to (6)."""
    if ibrav not in _LATTICES:
        raise InputError(f"ibrav = {ibrav} is none of 0, {', '.join(map(str, _LATTICES))}")
    free_lengths, free_angles, vectors = _LATTICES[ibrav]
    b, c = (r if name in free_lengths else 1 for name, r in zip("bc", ratios, strict=True))
    if min(b, c) <= 0:
        missing = "celldm(2) or B" if b <= 0 else "celldm(3) or C"
        raise InputError(f"ibrav = {ibrav} needs a positive {missing}")
    given = dict(zip(free_angles, cosines, strict=False))
    x, y, z = (given.get("γ" if abs(ibrav) == 5 else name, 0) for name in "αβγ")
    z = -0.5 if ibrav == 4 else z
    if max(map(abs, (x, y, z))) >= 1 or 1 + 2 * x * y * z <= x**2 + y**2 + z**2:
        raise InputError(f"the cosines {x:g}, {y:g} and {z:g} are those of no cell")
    if abs(ibrav) == 5:
        return _rhombohedron(z, about_z=ibrav > 0)
    conventional = cellpar_to_cell([1, b, c, *np.degrees(np.arccos([x, y, z]))])
    return np.array(vectors) @ conventional / 2


def _rhombohedron(cosine: float, about_z: bool) -> Array:
    x, y, z = np.sqrt([(1 - cosine) / 2, (1 - cosine) / 6, (1 + 2 * cosine) / 3])
    if about_z:
        return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
    return (z + np.sqrt(2) * y * (1 - 3 * np.eye(3))) / np.sqrt(3)
