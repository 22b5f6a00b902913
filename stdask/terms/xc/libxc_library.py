"""libxc's C interface, and what it tells of its functionals. PySCF's wheel holds the library."""

import ctypes
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from stdask.errors import InputError
from stdask.input.values import nearest

# Families, kinds and flags, from libxc's xc.h.
GGA = 2
EXCHANGE, CORRELATION, EXCHANGE_CORRELATION, KINETIC = range(4)
HAS_ENERGY, THREE_DIMENSIONS, VV10 = 1, 1 << 7, 1 << 10


@dataclass(frozen=True)
class Entry:
    """One functional in libxc's catalogue."""

    name: str
    """The functional's main name, even if it was found by an alias."""
    number: int
    family: int
    kind: int
    flags: int
    description: str
    parameters: tuple[str, ...]
    """Each external parameter, as "name: description"."""

    @property
    def takes_temperature(self) -> bool:
        """Whether the functional is a free energy, whose parameter T is k_B T in hartree."""
        return "T: Temperature" in self.parameters

    @classmethod
    def named(cls, name: str) -> "Entry":
        xc = library()
        if (number := xc.xc_functional_get_number(name.encode())) < 0:
            guess = nearest(name, all_names())
            hint = f"; did you mean {guess!r}?" if guess else ""
            raise InputError(f"libxc has no {name!r}{hint}")
        with initialised(number, 1) as handle:
            info = ctypes.c_void_p(xc.xc_func_get_info(handle))
            parameters = tuple(
                f"{xc.xc_func_info_get_ext_params_name(info, index).decode()}: "
                f"{xc.xc_func_info_get_ext_params_description(info, index).decode()}"
                for index in range(xc.xc_func_info_get_n_ext_params(info))
            )
            return cls(
                xc.xc_functional_get_name(number).decode(),
                number,
                xc.xc_func_info_get_family(info),
                xc.xc_func_info_get_kind(info),
                xc.xc_func_info_get_flags(info),
                xc.xc_func_info_get_name(info).decode(),
                parameters,
            )


def all_names() -> list[str]:
    xc = library()
    numbers = np.zeros(xc.xc_number_of_functionals(), np.intc)
    xc.xc_available_functional_numbers(numbers.ctypes)
    return sorted({xc.xc_functional_get_name(number).decode() for number in numbers.tolist()})


@contextmanager
def initialised(number: int, spins: int) -> Iterator[ctypes.c_void_p]:
    xc = library()
    handle = ctypes.c_void_p(xc.xc_func_alloc())
    xc.xc_func_init(handle, number, spins)
    try:
        yield handle
    finally:
        xc.xc_func_end(handle)
        xc.xc_func_free(handle)


@cache
def library() -> ctypes.CDLL:
    """libxc, loaded without importing PySCF, which takes a second and starts threads."""
    package = find_spec("pyscf")
    paths = Path(package.origin).parent.rglob("libxc.*") if package and package.origin else ()
    for path in sorted(paths):
        if {".so", ".dylib"} & set(path.suffixes):
            xc = ctypes.CDLL(str(path))
            xc.xc_func_alloc.restype = xc.xc_func_get_info.restype = ctypes.c_void_p
            xc.xc_functional_get_name.restype = xc.xc_func_info_get_name.restype = ctypes.c_char_p
            xc.xc_func_info_get_ext_params_name.restype = ctypes.c_char_p
            xc.xc_func_info_get_ext_params_description.restype = ctypes.c_char_p
            return xc
    raise InputError(
        "this functional needs libxc, which PySCF's package holds and stdask's extra 'libxc' "
        f"installs; run: {shlex.quote(sys.executable)} -m pip install pyscf"
    )
