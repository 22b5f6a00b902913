"""Any LDA or GGA of libxc, through its C interface. PySCF's wheel holds the library."""

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.values import nearest

# From libxc's xc.h.
_GGA, _KINETIC = 2, 3
_HAS_ENERGY, _THREE_DIMENSIONS, _VV10 = 1, 1 << 7, 1 << 10


@dataclass(frozen=True)
class Libxc:
    """A sum of libxc's functionals, by their numbers."""

    local: tuple[int, ...]
    semilocal: tuple[int, ...]

    @classmethod
    def named(cls, names: Sequence[str]) -> "Libxc":
        """Refuses what is more than a function of the density and its gradient."""
        parts = [_checked(name) for name in names]
        local = tuple(number for number, family in parts if family != _GGA)
        return cls(local, tuple(number for number, family in parts if family == _GGA))

    @property
    def needs_gradient(self) -> bool:
        return bool(self.semilocal)

    def __call__(self, densities: Array, sigma: Array) -> tuple[float, Array, Array]:
        library, (spins, points) = _library(), densities.shape
        # For libxc the spin is the last index.
        n, s = np.ascontiguousarray(densities.T), np.ascontiguousarray(sigma.T)
        sums = [np.zeros(points), np.zeros_like(n), np.zeros_like(s)]
        for number in self.local + self.semilocal:
            inputs = [n, s] if number in self.semilocal else [n]
            evaluate = library.xc_gga_exc_vxc if len(inputs) == 2 else library.xc_lda_exc_vxc
            outputs = [np.zeros(points), *map(np.zeros_like, inputs)]
            with _initialised(number, spins) as handle:
                evaluate(handle, ctypes.c_size_t(points), *(a.ctypes for a in inputs + outputs))
            for total, output in zip(sums, outputs, strict=False):
                total += output
        per_particle, by_density, by_sigma = sums
        return float((densities @ per_particle).sum()), by_density.T.copy(), by_sigma.T


def _checked(name: str) -> tuple[int, int]:
    """The number and the family of a functional that can be used."""
    library = _library()
    if (number := library.xc_functional_get_number(name.encode())) < 0:
        guess = nearest(name, _names())
        raise InputError(f"libxc has no {name!r}" + (f"; did you mean {guess!r}?" if guess else ""))
    with _initialised(number, 1) as handle:
        info = ctypes.c_void_p(library.xc_func_get_info(handle))
        flags, kind = library.xc_func_info_get_flags(info), library.xc_func_info_get_kind(info)
        family = library.xc_func_info_get_family(info)
    faults = {
        "is a kinetic energy": kind == _KINETIC,
        "has a potential but no energy": not flags & _HAS_ENERGY,
        "is not for three dimensions": not flags & _THREE_DIMENSIONS,
        "needs a nonlocal van der Waals term": flags & _VV10,
    }
    for fault, present in faults.items():
        if present:
            raise InputError(f'{name} {fault}; choose another LDA or GGA, such as "pbe"')
    return number, family


def _names() -> list[str]:
    library = _library()
    numbers = np.zeros(library.xc_number_of_functionals(), np.intc)
    library.xc_available_functional_numbers(numbers.ctypes)
    return [library.xc_functional_get_name(number).decode() for number in numbers.tolist()]


@contextmanager
def _initialised(number: int, spins: int) -> Iterator[ctypes.c_void_p]:
    library = _library()
    handle = ctypes.c_void_p(library.xc_func_alloc())
    library.xc_func_init(handle, number, spins)
    try:
        yield handle
    finally:
        library.xc_func_end(handle)
        library.xc_func_free(handle)


@cache
def _library() -> ctypes.CDLL:
    """Found without importing PySCF, which takes a second and starts threads of its own."""
    package = find_spec("pyscf")
    paths = Path(package.origin).parent.rglob("libxc.*") if package and package.origin else ()
    for path in sorted(paths):
        if {".so", ".dylib"} & set(path.suffixes):
            library = ctypes.CDLL(str(path))
            library.xc_func_alloc.restype = library.xc_func_get_info.restype = ctypes.c_void_p
            library.xc_functional_get_name.restype = ctypes.c_char_p
            return library
    raise InputError("this functional needs libxc; install stdask with its extra 'libxc'")
