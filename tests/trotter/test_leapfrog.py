import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import ellipk

from stdask.errors import InputError, RunError
from stdask.solvers.trotter.leapfrog import leapfrog

ORDERS = {"st3": 2, "st3p": 2, "st7": 4}

# Three particles of unequal mass in the plane, in a trap and tied by quartic springs.
MASS = np.array([1.0, 2.5, 0.7])
R = np.array([[0.6, 0.1], [-0.3, 0.5], [0.0, -0.4]])
P = np.array([[0.1, 0.4], [-0.5, 0.2], [0.3, -0.1]])


def force(r):
    d = r[:, None] - r
    return -r * [1, 2] - ((d**2).sum(-1, keepdims=True) * d).sum(1)


def force_derivative(r, u):
    return force(r + 1e-30j * u).imag / 1e-30


def advance(state, **options):
    return np.ravel(leapfrog(force, *state.reshape(2, 3, 2), mass=MASS, **options).final)


@pytest.mark.parametrize("derivative", [None, force_derivative])
@pytest.mark.parametrize("method", ORDERS)
def test_order(method, derivative):
    def velocity(_, state):
        r, p = state.reshape(2, 3, 2)
        return np.ravel([p / MASS[:, None], force(r)])

    start = np.ravel([R, P])
    exact = solve_ivp(velocity, (0, 2), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    options = {"method": method, "force_derivative": derivative}
    coarse, fine = (
        np.linalg.norm(advance(start, step=2 / n, steps=n, **options) - exact) for n in (50, 100)
    )
    assert np.log2(coarse / fine) == pytest.approx(ORDERS[method], abs=0.02)


@given(st.sampled_from(list(ORDERS)), st.floats(-0.15, 0.15), st.integers(0, 2**32))
def test_reversibility(method, step, seed):
    start = np.random.default_rng(seed).uniform(-0.7, 0.7, 12)
    options = {"method": method, "steps": 10}
    end = advance(start, step=step, **options)
    flip = np.repeat([1, -1], 6)
    assert advance(end, step=-step, **options) == pytest.approx(start, abs=1e-11)
    assert flip * advance(flip * end, step=step, **options) == pytest.approx(start, abs=1e-11)


@pytest.mark.parametrize("derivative", [None, force_derivative])
@pytest.mark.parametrize("method", ORDERS)
def test_a_long_step_is_symplectic(method, derivative):
    def image(shift):
        start = np.ravel([R, P]) + shift
        return advance(start, step=0.3, steps=1, method=method, force_derivative=derivative)

    h = 1e-3
    jacobian = np.transpose(
        [(8 * (image(e) - image(-e)) - image(2 * e) + image(-2 * e)) for e in h * np.eye(12)]
    ) / (12 * h)
    form = np.kron([[0, 1], [-1, 0]], np.eye(6))
    assert jacobian.T @ form @ jacobian == pytest.approx(form, abs=1e-9)


@pytest.mark.parametrize(("method", "band"), [("st3", 0.1), ("st3p", 0.1), ("st7", 2e-3)])
def test_no_energy_drift_over_ten_thousand_periods(method, band):
    period = 4 * ellipk(1 / 4) / np.sqrt(2)  # of V = x²/2 + x⁴/4, at amplitude 1
    step = 0.37
    path = leapfrog(
        lambda x: -x - x * x * x, 1, 0, step=step, steps=int(1e4 * period / step), method=method
    )
    error = (path.momenta**2 / 2 + path.positions**2 / 2 + path.positions**4 / 4) / 0.75 - 1
    first, *_, last = np.array_split(error, 10)
    assert np.abs(error).max() < band
    assert abs(last.mean() - first.mean()) < 1e-3 * np.ptp(first)
    assert np.ptp(last) == pytest.approx(np.ptp(first), rel=1e-3)


def test_the_second_order_twins_are_told_apart():
    """One step from rest on a unit spring, worked by hand."""
    finals = {m: leapfrog(np.negative, 1, 0, step=1, steps=1, method=m).final for m in ORDERS}
    assert finals["st3"] == (0.5, -0.75)
    assert finals["st3p"] == (0.5, -1)


def test_the_central_difference_is_as_good_as_the_exact_derivative():
    start, options = np.ravel([R, P]), {"step": 0.1, "steps": 10}
    exact = advance(start, force_derivative=force_derivative, **options)
    assert advance(start, **options) == pytest.approx(exact, abs=1e-11)


@pytest.mark.parametrize(
    ("method", "derivative", "per_step"),
    [("st3", None, 1), ("st3p", None, 1), ("st7", force_derivative, 2), ("st7", None, 4)],
)
def test_a_force_that_reuses_its_buffer_is_called_sparingly(method, derivative, per_step):
    buffer, calls = np.empty_like(R), []

    def buffered(r):
        calls.append(r)
        buffer[:] = force(r)
        return buffer

    options = {"step": 0.1, "steps": 20, "method": method, "force_derivative": derivative}
    path = leapfrog(buffered, R, P, **options)
    assert np.array_equal(path.positions, leapfrog(force, R, P, **options).positions)
    assert 0 <= len(calls) - 20 * per_step <= 2


def test_one_mass_per_particle_when_there_are_as_many_dimensions():
    path = leapfrog(np.ones_like, np.zeros((2, 2)), np.zeros((2, 2)), step=1, steps=2, mass=[1, 4])
    assert path.positions[-1] == pytest.approx(np.array([[2, 2], [0.5, 0.5]]))


def test_recording_keeps_both_ends_and_leaves_the_input_alone():
    r, p = R.copy(), P.copy()
    full = leapfrog(force, r, p, step=0.1, steps=7)
    thin = leapfrog(force, r, p, step=0.1, steps=7, record_every=3)
    assert thin.times == pytest.approx([0, 0.3, 0.6, 0.7])
    assert np.array_equal(thin.momenta, full.momenta[[0, 3, 6, 7]])
    assert np.array_equal([r, p], [R, P])
    assert np.array_equal(leapfrog(force, r, p, step=0.1, steps=0).positions, [R])


def test_a_runaway_is_an_error():
    with np.errstate(all="ignore"), pytest.raises(RunError, match="step is too long"):
        leapfrog(force, R, P, step=5, steps=100)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"method": "rk4"}, "st3, st3p, st7"),
        ({"steps": -1}, "steps"),
        ({"steps": 2.5}, "steps"),
        ({"record_every": 0}, "record_every"),
        ({"step": np.nan}, "step must be finite"),
        ({"step": [0.1, 0.2]}, "one number"),
        ({"mass": 0}, "positive"),
        ({"mass": [1, 2]}, "leading axes"),
        ({"momenta": P[:2]}, "momenta"),
        ({"positions": R * np.nan}, "positions must be finite"),
        ({"force": lambda r: r[0]}, "force returns shape"),
        ({"force_derivative": lambda r, u: 0.0}, "force_derivative returns shape"),
    ],
)
def test_bad_arguments_are_named(change, cause):
    arguments = {"force": force, "positions": R, "momenta": P, "step": 0.1, "steps": 1}
    with pytest.raises(InputError, match=cause):
        leapfrog(**arguments | change)
