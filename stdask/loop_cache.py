"""The cache of compiled loops on disk.

Numba's own cache fails at import if no folder is writable, numbers its files by an index that it
does not lock, and notices changes only in the function's own file. Here a file is named by a hash
of all that went into it. So there is no index, and ranks that race write equivalent files.
"""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum, EnumType
from functools import wraps
from pathlib import Path
from types import CodeType, EllipsisType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, config, serialize
from numba.extending import is_jitted
from numba.misc.appdirs import user_cache_dir

from stdask import lanes
from stdask.atomic_files import replacing

# What Numba makes of the functions and types of these libraries is fixed by the versions.
_LIBRARIES = ("builtins", "cmath", "math", "numba", "numpy", "operator", "_operator")
_VERSIONS = (sys.version_info[:3], llvmlite.__version__, numba.__version__, np.__version__)
_CONFIG: Any = config  # Its settings are made at run time, so mypy does not know them.
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _none_on_failure(method: Callable[..., Any]) -> Callable[..., Any]:
    """Guard a method against a damaged file, a full disk, or a Numba that calls it otherwise."""

    @wraps(method)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        with suppress(Exception):
            return method(*arguments, **keywords)

    return guarded


class LoopCache(caching.NullCache):
    """One file for each signature of a loop. Whatever goes wrong, the loop is merely compiled."""

    def __init__(self, loop: Any) -> None:
        super().__init__()
        self._loop = loop

    @_none_on_failure
    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._file_name(signature, context.codegen())
        for folder, is_installed in self._folders():
            if content := _read(folder / name, is_installed):
                return compiler.CompileResult._rebuild(context, *pickle.loads(content))
        return None

    @_none_on_failure
    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # These are addresses in this process.
            return
        *_, (folder, _) = self._folders()
        path = folder / self._file_name(signature, result.codegen)
        content = serialize.dumps(result._reduce())
        with replacing(path, permissions=0o644) as file:
            file.write(_checksum(path, content) + content)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        settings = (_CONFIG.BOUNDSCHECK, _CONFIG.DEBUGINFO_DEFAULT, str(_CONFIG.OPT))
        inputs = (_VERSIONS, settings, codegen.magic_tuple(), signature, self._loop)
        digest = hashlib.sha256(repr(_described(inputs)).encode()).hexdigest()
        return f"{self._loop.__module__}.{self._loop.__name__}-{digest[:32]}.nbc"

    def _folders(self) -> Iterator[tuple[Path, bool]]:
        """Numba's cache folders up to the first writable one, each with whether it is installed."""
        per_user = f"stdask-{os.geteuid()}"
        installed = Path(self._loop.py_func.__code__.co_filename).parent / "__pycache__"
        chosen = [Path(_CONFIG.CACHE_DIR, per_user).absolute()] if _CONFIG.CACHE_DIR else []
        at_home = Path(user_cache_dir("numba"), per_user)  # Without a home, this starts with ~.
        for folder in filter(Path.is_absolute, [*chosen, installed, at_home]):
            with suppress(OSError):
                folder.mkdir(0o777 if folder == installed else 0o700, parents=True)
            yield folder, folder == installed
            if os.access(folder, os.W_OK | os.X_OK) and folder.is_dir():
                return


def _read(path: Path, is_installed: bool) -> bytes | None:
    """The content of a file that is whole, and that no other user can have planted.

    Whoever can write to the installation's `__pycache__` can replace Python's bytecode anyway.
    """
    with suppress(OSError), path.open("rb") as file:
        status = os.fstat(file.fileno())
        if is_installed or (status.st_uid == os.geteuid() and not status.st_mode & 0o022):
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
            if checksum == _checksum(path, content):
                return content
    return None


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _described(value: Any, names: tuple[str, ...] = (), within: tuple[Any, ...] = ()) -> Any:
    """All that Numba freezes of a value, in plain data. TypeError if that is not known.

    The loaded value is described, not its file, which an update may replace under a running job.
    `names` are those that the code at hand uses, and `within` what is being described already.
    """

    def each(values: Any, names: tuple[str, ...] = names) -> list[Any]:
        return [_described(part, names, (*within, value)) for part in values]

    if any(value is outer for outer in within):
        return value.__name__
    if is_jitted(value):
        function, used = value.py_func, _names_in(value.py_func.__code__)
        frozen = {name: function.__globals__[name] for name in used if name in function.__globals__}
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        parts = (function.__module__, function.__code__, function.__defaults__, cells, frozen)
        return each((*parts, value.targetoptions, value.locals), used)
    match value:
        case Enum():
            return each((type(value), value.name))
        case EnumType():
            members: Any = value.__members__
            return each((value.__name__, {name: kind.value for name, kind in members.items()}))
        case np.ndarray() | np.generic():
            return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()
        case None | EllipsisType() | int() | float() | complex() | str() | bytes() | slice():
            return value
        case tuple() | list():
            return getattr(value, "_fields", ()), each(value)
        case type() if hasattr(value, "_fields"):  # a named tuple
            return each((value.__name__, value._fields, value.__new__.__defaults__))
        case set() | frozenset():
            return sorted(map(repr, each(value)))
        case dict():
            return each(sorted(value.items()))
        case CodeType():
            code = (value.co_qualname, value.co_code, value.co_exceptiontable, value.co_consts)
            return each((*code, value.co_names, value.co_varnames, value.co_argcount))
        case numba.types.Type():
            return each((str(value), getattr(value, "instance_class", None)))
        case ModuleType() if value.__name__.partition(".")[0] in _LIBRARIES:
            return value.__name__
        case ModuleType():
            return each([{name: vars(value)[name] for name in names if name in vars(value)}])
    library = getattr(value, "__module__", None) or type(value).__module__
    if library == lanes.__name__:  # The operators of lanes are named nowhere, so all code counts.
        defined = [getattr(part, "__wrapped__", part) for part in vars(lanes).values()]
        own = [part for part in defined if isinstance(part, FunctionType)]
        return each([value.__name__, *(f.__code__ for f in own if f.__module__ == library)])
    if library.partition(".")[0] in _LIBRARIES and callable(value):
        return library, value.__name__
    raise TypeError(f"cannot tell when {value!r} changes")


def _names_in(code: CodeType) -> tuple[str, ...]:
    """The globals and attributes that the code uses, also in its inner functions."""
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return sum(inner, code.co_names)
