"""Dense linear algebra: SciPy's answers, in the arguments' precision, and without the GIL."""

import ast
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import stdask
from stdask.solvers.kohn_sham.plane_waves.eigensolver import orthonormalised
from stdask.solvers.linear_algebra import eigh, inverse_cholesky, orthonormal_columns

TYPES = [np.float32, np.float64, np.complex64, np.complex128]


def random(shape, dtype, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def pencil(n, dtype):
    """A Hermitian matrix, and a positive definite one."""
    matrix, rows = random((n, n), dtype), random((n, 4 * n), dtype, seed=1)
    return matrix + matrix.conj().T, rows @ rows.conj().T / max(4 * n, 1)


def assert_close(actual, expected):
    tolerance = 200 * np.finfo(actual.dtype).eps * np.abs(expected).max(initial=1)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("n", [0, 1, 2, 150])
@pytest.mark.parametrize("order", "CF")
def test_the_factors_solve_their_equations_from_lower_triangles(n, dtype, order):
    matrix, overlap = pencil(n, dtype)
    lower = [np.array(np.where(np.tri(n), full, np.nan), order=order) for full in (matrix, overlap)]
    (values, vectors), inverse = eigh(*lower), inverse_cholesky(lower[1])
    assert (values.dtype, vectors.dtype, inverse.dtype) == (np.finfo(dtype).dtype, dtype, dtype)
    assert_close(values, scipy.linalg.eigvalsh(matrix, overlap))
    assert_close(matrix @ vectors, overlap @ vectors * values)
    assert_close(vectors.conj().T @ overlap @ vectors, np.eye(n))
    assert_close(inverse, np.linalg.inv(np.linalg.cholesky(overlap)))
    assert np.array_equal(np.tril(lower), np.tril([matrix, overlap]))


@pytest.mark.parametrize("dtype", TYPES)
def test_dependent_rows_are_made_orthonormal_and_keep_their_span(dtype):
    rows = random((70, 200), dtype)
    rows[5] = 0
    result = orthonormalised(rows)
    assert (result.dtype, result.flags.c_contiguous) == (dtype, True)
    assert_close(result.conj() @ result.T, np.eye(70))
    assert_close(rows @ result.conj().T @ result, rows)


def test_mixed_types_are_promoted():
    matrix, overlap = pencil(5, np.complex64)[0], pencil(5, np.float64)[1]
    assert_close(eigh(matrix, overlap)[0], scipy.linalg.eigvalsh(matrix.astype(complex), overlap))


def test_bad_matrices_raise_what_scipy_does():
    indefinite = np.diag([1.0, -1.0])
    with pytest.raises(np.linalg.LinAlgError, match="row 2"):
        eigh(np.eye(2), indefinite)
    with pytest.raises(np.linalg.LinAlgError, match="row 2"):
        inverse_cholesky(indefinite)
    with pytest.raises(ValueError):
        inverse_cholesky(np.diag([1.0, np.nan]))
    for matrices in [(np.eye(2), np.eye(3)), (np.ones((2, 3)),) * 2, (np.ones(2),) * 2]:
        with pytest.raises(ValueError, match="square"):
            eigh(*matrices)


def longest_hold(call):
    """The largest share of a call's CPU time in which another thread made no progress.

    The clock is the calling thread's, so a busy machine does not stretch it.
    """
    clock, done = time.pthread_getcpuclockid(threading.get_ident()), threading.Event()
    times = [time.clock_gettime(clock)]

    def watch():
        while not done.wait(0.001):
            times.append(time.clock_gettime(clock))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        call()
    finally:
        done.set()
        watcher.join()
    times.append(time.clock_gettime(clock))
    return np.diff(times).max() / (times[-1] - times[0])


@pytest.mark.skipif(sys.platform != "linux", reason="needs another thread's CPU clock")
@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (eigh, lambda: pencil(600, np.complex64)),
        (inverse_cholesky, lambda: [np.eye(1500, dtype=complex) + 0.1]),
        (orthonormal_columns, lambda: [random((8000, 300), float)]),
    ],
    ids=["eigh", "cholesky", "qr"],
)
def test_other_threads_go_on_during_a_call(function, arguments):
    """A call that holds the GIL stalls others for 0.45 to 1 of its time; else for about 0.02."""
    given = arguments()
    assert any(longest_hold(lambda: function(*given)) < 0.25 for _ in range(5))


def test_no_other_file_calls_scipy_s_linear_algebra():
    package = Path(stdask.__file__).parent
    callers = {
        path.name
        for path in package.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute | ast.ImportFrom)
        and ast.unparse(node).startswith(("scipy.linalg.", "from scipy.linalg"))
    }
    # A free atom's tridiagonal matrices are solved during the set-up, each within a millisecond.
    assert callers == {"linear_algebra.py", "frozen_core.py"}
