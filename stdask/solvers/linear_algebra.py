"""Dense matrices, factorised in their own precision while other threads go on.

`scipy.linalg` holds the GIL, which stops Dask's heartbeats and MPI's polling, and `numpy.linalg`
computes single precision in double. So SciPy's LAPACK is called through ctypes, which releases it.

No argument is changed, and of a Hermitian matrix only the lower triangle is read.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_lapack

from stdask.arrays import Array

_PREFIXES = {np.float32: "s", np.float64: "d", np.complex64: "c", np.complex128: "z"}
# Beyond its least workspace, LAPACK needs n × 64 + 65 × 64 to transform eigenvectors in blocks.
_BLOCK = 64
_LARGEST_INTEGER = 2**31 - 1


def eigh(matrix: Array, overlap: Array) -> tuple[Array, Array]:
    """Solve H c = ε S c: the ε, lowest first, and the c as columns with c†S c = 1.

    Raises LinAlgError if S is not positive definite, or if LAPACK does not converge.
    """
    vectors, factor = _copies(matrix, overlap)
    n, dtype, real = len(vectors), vectors.dtype, vectors.real.dtype
    # Sizes are computed here: LAPACK reports them as floats, which single precision may round down.
    blocks, values = _BLOCK * (n + _BLOCK + 1), np.empty(n, real)
    if dtype == real:
        name, work = "sygvd", _workspace(1 + 6 * n + 2 * n**2 + blocks, real)
    else:
        name, work = "hegvd", _workspace(2 * n + n**2 + blocks, dtype)
        work += _workspace(1 + 5 * n + 2 * n**2, real)
    work += _workspace(3 + 5 * n, np.dtype(np.int64))
    stride = max(n, 1)
    info = _call(name, dtype, 1, b"V", b"L", n, vectors, stride, factor, stride, values, *work)
    if info > n:
        raise np.linalg.LinAlgError(f"the overlap is not positive definite at row {info - n}")
    if info:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return values, vectors


def lowest_eigenpairs(
    matrix: Array, factor: Array, count: int | Callable[[Array], int], in_single: bool = False
) -> tuple[Array, Array]:
    """Solve H c = ε L L† c, for L = `factor`: all ε, and the lowest `count` of the c as columns.

    `in_single` goes to single precision only after L is divided out, so L L† may be near singular.
    `count` may be a function of all ε.
    """
    [reduced], factor = _copies(matrix), np.asfortranarray(factor, matrix.dtype)
    n, is_real = len(reduced), np.isrealobj(reduced)
    _call("sygst" if is_real else "hegst", reduced.dtype, 1, b"L", n, reduced, n, factor, n)
    if in_single:
        reduced = reduced.astype(single_precision(reduced))
    values, vectors = _lowest_in_place(reduced, count)
    vectors = np.asfortranarray(vectors, factor.dtype)
    _call("trtrs", factor.dtype, b"L", b"C", b"N", *vectors.shape, factor, n, vectors, n)
    return values, vectors


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """The ε of H c = ε c, lowest first, and the c as columns."""
    [copy] = _copies(matrix)
    return _lowest_in_place(copy, len(copy))


def cholesky(overlap: Array) -> Array:
    """The L of S = L L†, in the lower triangle. LinAlgError if S is not positive definite."""
    [factor] = _copies(overlap)
    if info := _call("potrf", factor.dtype, b"L", len(factor), factor, max(len(factor), 1)):
        raise np.linalg.LinAlgError(f"the overlap is not positive definite at row {info}")
    np.asarray_chkfinite(factor.diagonal())  # OpenBLAS lets a NaN pass
    return factor


def inverse_cholesky(overlap: Array) -> Array:
    """L⁻¹, for the lower triangular L of S = L L†."""
    factor = cholesky(overlap)
    _call("trtri", factor.dtype, b"L", b"N", len(factor), factor, max(len(factor), 1))
    return np.tril(factor)


def orthonormal_columns(matrix: Array) -> Array:
    """The Q of a tall matrix's QR factorization, even if its columns are dependent.

    NumPy's `qr` holds the GIL for up to 500 columns, however long they are.
    """
    q = np.array(matrix, np.result_type(np.float32, matrix), order="F")
    (m, n), stride = q.shape, max(len(q), 1)
    scales, work = np.empty(n, q.dtype), _workspace(_BLOCK * (n + 1), q.dtype)
    _call("geqrf", q.dtype, m, n, q, stride, scales, *work)
    _call("ungqr" if np.iscomplexobj(q) else "orgqr", q.dtype, m, n, n, q, stride, scales, *work)
    return q


def single_precision(matrix: Array) -> type:
    return np.complex64 if np.iscomplexobj(matrix) else np.float32


def _lowest_in_place(matrix: Array, count: int | Callable[[Array], int]) -> tuple[Array, Array]:
    n, is_real = len(matrix), np.isrealobj(matrix)
    dtype, real = matrix.dtype, matrix.real.dtype
    values, beside, scales = np.empty(n, real), np.empty(n, real), np.empty(n, dtype)
    work = _workspace(_BLOCK * (n + _BLOCK + 1), dtype)
    _call("sytrd" if is_real else "hetrd", dtype, b"L", n, matrix, n, values, beside, scales, *work)
    vectors = np.empty((n, n), real, order="F")
    room = _workspace(1 + 4 * n + n**2, real) + _workspace(3 + 5 * n, np.dtype(np.int64))
    if _call("stedc", real, b"I", n, values, beside, vectors, n, *room):
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    count = count(values) if callable(count) else count
    vectors, name = vectors[:, :count].astype(dtype), "ormtr" if is_real else "unmtr"
    _call(name, dtype, b"L", b"L", b"N", n, count, matrix, n, scales, vectors, n, *work)
    return values.astype(float), vectors


def _copies(*matrices: Array) -> list[Array]:
    """Copies that LAPACK may overwrite, of one common type and in Fortran's order."""
    shapes = [matrix.shape for matrix in matrices]
    if set(shapes) != {(len(matrices[0]),) * 2}:
        raise ValueError(f"expected square matrices of one size, not {shapes}")
    dtype = np.result_type(np.float32, *matrices)
    return [np.array(matrix, dtype, order="F") for matrix in matrices]


def _workspace(size: int, dtype: np.dtype) -> list[Array | int]:
    if size > _LARGEST_INTEGER:
        raise ValueError("the matrix is too large for LAPACK's 32-bit integers")
    return [np.empty(size, dtype), size]


def _call(name: str, dtype: np.dtype, *arguments: bytes | int | Array) -> int:
    """Call a routine with all its arguments but the last, `info`, which is returned."""
    routine, integer = _routine(_PREFIXES[dtype.type] + name)
    info = integer()

    def pointer(value: bytes | int | Array) -> Any:
        if isinstance(value, np.ndarray):
            return ctypes.c_void_p(value.ctypes.data)
        return ctypes.byref(integer(value)) if isinstance(value, int) else value

    routine(*map(pointer, arguments), ctypes.byref(info))
    if info.value < 0:
        raise ValueError(f"LAPACK's {name} refused its argument {-info.value}")
    return int(info.value)


@cache
def _routine(name: str) -> tuple[Any, Any]:
    """The LAPACK routine of this name, and the ctypes type of its integers."""
    signature, address = _exported(cython_lapack, name)
    integer = ctypes.c_int if signature.endswith(b", int *)") else ctypes.c_int64
    return ctypes.CFUNCTYPE(None)(address), integer


def _exported(module: Any, name: str) -> tuple[bytes, int]:
    """A function's C signature, by which Cython names its capsule, and its address."""
    capsule, api = module.__pyx_capi__[name], ctypes.pythonapi
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    signature = get_name(capsule)
    return signature, get_pointer(capsule, signature)
