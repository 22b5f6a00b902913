"""Uses of libxc's functionals that are legitimate, but may not give what the user expects."""

from collections.abc import Sequence

import numpy as np

from stdask.terms.xc.libxc import Libxc
from stdask.terms.xc.libxc_library import CORRELATION, EXCHANGE, Entry

_REMARKS = {
    "gga_c_mggac": "was fitted for use with a meta-GGA's exchange",
    "gga_c_zvpbeloc": "was fitted for use in a hybrid",
    "gga_x_b88m": "was fitted for use with a meta-GGA's correlation",
    "gga_x_q1d": "comes from an article that was retracted",
    "lda_c_xalpha": "has Slater's α = 1, which cannot be changed",
}
# In the tail of an atom, n ∝ exp(−2r), the exact energy per electron is −1/2r: about −0.05 hartree
# at these densities. Three times that counts as ill-behaved.
_TAIL_DENSITIES, _TAIL_DECAY, _LARGEST_TAIL_ENERGY = (1e-8, 1e-10), 2.0, 0.15


def doubts_about(names: Sequence[str]) -> list[str]:
    """The warnings that the sum of these libxc functionals deserves."""
    entries = [Entry.named(name) for name in names]
    doubts = [f"{entry.name} {_REMARKS[entry.name]}" for entry in entries if entry.name in _REMARKS]
    doubts += [
        f"{name} is ill-behaved where the density vanishes; in a system with vacuum, the result "
        "depends on the box and the grid, and the loop may not converge"
        for name in names
        if _is_large_in_vacuum(Libxc.named([name], temperature=0.0))
    ]
    whole, kinds = "+".join(names), [entry.kind for entry in entries]
    if set(kinds) == {CORRELATION}:
        doubts.append(f"{whole} has no exchange")
    for part, opposite in (("exchange", CORRELATION), ("correlation", EXCHANGE)):
        if len(kinds) - kinds.count(opposite) > 1:
            doubts.append(
                f"{whole} counts {part} more than once; each of libxc's GGAs includes its local "
                "part, and a name with _xc_ has both exchange and correlation"
            )
    return doubts


def _is_large_in_vacuum(functional: Libxc) -> bool:
    for n in _TAIL_DENSITIES:
        for shares in ([1.0], [0.99, 0.01]):
            densities = n * np.array(shares)
            sigma = _TAIL_DECAY**2 * np.outer(densities, densities)[np.triu_indices(len(shares))]
            energy, _, _ = functional(densities[:, None], sigma[:, None])
            if not abs(energy) < _LARGEST_TAIL_ENERGY * n:
                return True
    return False
