"""Density functional theory at linear cost, from orbital-free densities to Kohn–Sham.

The names in `__all__` are the whole public interface. They are imported on first use, so that the
command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stdask.errors import InputError, RunError, StdaskWarning

if TYPE_CHECKING:
    from stdask.api.calculator import Calculator
    from stdask.api.density import density
    from stdask.api.jobs import batch, eos, md, neb, phonons, relax, run
    from stdask.api.results import bands, check, density_matrix, momentum_density
    from stdask.solvers.trotter.k_function import k_function
    from stdask.solvers.trotter.leapfrog import leapfrog

__version__ = "0.2.0"
__all__ = [
    "Calculator",
    "InputError",
    "RunError",
    "StdaskWarning",
    "bands",
    "batch",
    "check",
    "density",
    "density_matrix",
    "eos",
    "k_function",
    "leapfrog",
    "md",
    "momentum_density",
    "neb",
    "phonons",
    "relax",
    "run",
]

_MODULES = {
    "Calculator": "stdask.api.calculator",
    "bands": "stdask.api.results",
    "check": "stdask.api.results",
    "density": "stdask.api.density",
    "density_matrix": "stdask.api.results",
    "k_function": "stdask.solvers.trotter.k_function",
    "leapfrog": "stdask.solvers.trotter.leapfrog",
    "momentum_density": "stdask.api.results",
    **dict.fromkeys(("run", "relax", "md", "neb", "phonons", "eos", "batch"), "stdask.api.jobs"),
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'stdask' has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
