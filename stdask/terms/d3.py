"""Grimme's D3 model with Becke–Johnson damping, from its makers' library `dftd3`.

Grimme et al., J. Chem. Phys. 132, 154104 (2010), and J. Comput. Chem. 32, 1456 (2011).
"""

import threading
from typing import Any, NamedTuple

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.system.boundary import Pbc

# The library's name of each functional that it has parameters for.
_NAMES = {
    "pbe": "pbe",
    "gga_x_pbe_sol+gga_c_pbe_sol": "pbesol",
    "gga_x_pbe_r+gga_c_pbe": "revpbe",
    "gga_x_rpbe+gga_c_pbe": "rpbe",
    "gga_x_b88+gga_c_lyp": "blyp",
    "gga_x_b88+gga_c_p86": "bp",
    "gga_x_b88+gga_c_pbe": "bpbe",
    "gga_x_b88+gga_c_op_b88": "bop",
    "gga_x_pw91+gga_c_pw91": "pw91",
    "gga_x_mpw91+gga_c_lyp": "mpwlyp",
    "gga_x_optx+gga_c_lyp": "olyp",
    "gga_x_optx+gga_c_pbe": "opbe",
    "gga_x_rpw86+gga_c_pbe": "rpw86pbe",
    "gga_xc_hcth_120": "hcth120",
    "gga_xc_xlyp": "xlyp",
}
# The library fills global tables when it makes its first model, so only one thread may make one.
_making_a_model = threading.Lock()


class D3(NamedTuple):
    """The dispersion energy, the forces −∂E/∂R by atom, and the virial ∂E/∂ε."""

    energy: float
    forces: Array
    virial: Array


def check_d3(xc: str) -> None:
    if xc not in _NAMES:
        raise InputError(
            f'interaction.dispersion: D3 has no parameters for xc = "{xc}"; it has them for '
            f"{', '.join(_NAMES)}"
        )
    _library()


def two_body(xc: str, numbers: Array, positions: Array, cell: Array, pbc: Pbc) -> D3:
    """D3 without its three-body term. Time and memory grow as the square of the atoms."""
    library, vectors = _library(), cell[list(pbc)]
    # The library loses images unless a wire lies along x, or a slab in the plane of x and y.
    turn = np.linalg.qr(vectors.T, mode="complete").Q
    positions, is_periodic = positions @ turn, np.arange(3) < len(vectors)
    # The library wraps the atoms along the open axes too, so these must hold all of them.
    positions -= np.where(is_periodic, 0, positions.min(axis=0) - 1)
    cell = np.diag(positions.max(axis=0) + 1)
    cell[is_periodic] = vectors @ turn
    with _making_a_model:
        damping = library.RationalDampingParam(method=_NAMES[xc], atm=False)
        lattice = (cell, is_periodic) if any(pbc) else ()
        model = library.DispersionModel(numbers, positions, *lattice)
    result = model.get_dispersion(damping, grad=True)
    forces, virial = -result["gradient"] @ turn.T, turn @ result["virial"] @ turn.T
    return D3(float(result["energy"]), forces, virial)


def _library() -> Any:
    try:
        from dftd3 import interface
    except ImportError as error:
        raise InputError(
            f"interaction.dispersion: needs the package dftd3 ({error}); on ARM, take "
            "conda-forge's dftd3-python"
        ) from None
    return interface
