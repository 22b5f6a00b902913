"""`stdask.density` on Dask arrays: lazy, and the same however the grid is cut."""

import math

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from cases import PAPER_METHODS, disorder, distance, largest_change
from hypothesis import given
from hypothesis import strategies as st

import stdask

OBLIQUE = [[24.0, 0, 0], [6.0, 15.0, 0], [-3.0, 2.0, 12.0]]


@st.composite
def cuts(draw, length):
    edges = sorted(draw(st.sets(st.integers(1, length - 1), max_size=4)))
    return tuple(np.diff([0, *edges, length]).tolist())


@given(
    chunks=st.tuples(cuts(44), cuts(27)),
    method=st.sampled_from(PAPER_METHODS),
    boundary=st.sampled_from(["periodic", "open"]),
    shear=st.sampled_from([0.0, 5.0]),
    halo=st.sampled_from([3.0, 7.0, 40.0, "auto", math.inf]),
)
def test_any_cut_gives_the_same_density(chunks, method, boundary, shear, halo):
    potential, cell = disorder((44, 27)), [[24.0, 0], [shear, 15.0]]
    options = {"mu": 0.4, "method": method, "boundary": boundary, "halo": halo, "smearing": 0.2}
    chunked = stdask.density(da.from_array(potential, chunks), cell, **options)
    assert chunked.chunks == chunks
    assert largest_change(chunked, stdask.density(potential, cell, **options)) < 1e-8


@pytest.mark.parametrize("cell", [[24.0, 15.0, 12.0], OBLIQUE], ids=["orthogonal", "oblique"])
@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_thin_and_uneven_chunks_in_three_dimensions(cell, boundary):
    potential, options = disorder((40, 25, 20)), {"mu": 0.4, "boundary": boundary, "halo": 6}
    chunked = stdask.density(da.from_array(potential, ((17, 2, 21), (3, 22), 20)), cell, **options)
    assert largest_change(chunked, stdask.density(potential, cell, **options)) < 1e-8


@pytest.mark.parametrize("method", ["st3p", "st5"])
@pytest.mark.parametrize("shape", [(2000,), (200, 200), (72, 72, 72)], ids=len)
@pytest.mark.all_cores
def test_the_default_halo_is_near_the_untruncated_density(method, shape):
    potential, cell = disorder(shape), 0.7 * np.array(shape)
    options = {"mu": 0.43, "method": method, "smearing": 0.005}
    whole = stdask.density(potential, cell, halo=math.inf, **options)
    assert distance(stdask.density(potential, cell, **options), whole) < 1e-3


def test_nothing_is_computed_at_given_mu():
    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        density = stdask.density(da.zeros((512,) * 3, chunks=128), [300.0] * 3, mu=0.4, halo=16)
    assert isinstance(density.data, da.Array)


@pytest.mark.parametrize("method", ["tf", "st5", "st7"])
@pytest.mark.parametrize(
    "wrap", [np.asarray, lambda v: da.from_array(v, 15)], ids=["numpy", "dask"]
)
@pytest.mark.all_cores
def test_a_particle_number_is_met_at_the_mu_that_is_reported(method, wrap):
    potential, options = disorder((40, 30)), {"method": method, "smearing": 0.03, "halo": 30}
    filled = stdask.density(wrap(potential), [20.0, 15.0], particles=37.5, **options)
    assert float(filled.mean()) * 300 == pytest.approx(37.5, rel=1e-8)
    assert distance(filled, stdask.density(potential, [20.0, 15.0], mu=filled.mu, **options)) < 2e-4


def test_labels_are_kept():
    potential = xr.DataArray(disorder((12, 8)), {"u": np.arange(12.0)}, ("u", "v"))
    density = stdask.density(potential, [6.0, 4.0], mu=0.5)
    assert (density.dims, density.units) == (("u", "v"), "bohr^-2")
    assert density.u.equals(potential.u)


def test_mu_below_the_potential_leaves_no_particles():
    assert not stdask.density(disorder((16, 16)), [8.0, 8.0], mu=-5).values.any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mu": None}, "exactly one of mu and particles"),
        ({"particles": 3}, "exactly one of mu and particles"),
        ({"mu": None, "particles": -1}, "greater than zero"),
        ({"potential": np.full(8, np.nan)}, "NaN"),
        ({"potential": np.zeros(8, complex)}, "real numbers"),
        ({"potential": np.zeros((2,) * 4)}, "1, 2 or 3 dimensions"),
        ({"cell": [4.0, 4.0]}, "1 lengths"),
        ({"cell": [-4.0]}, "positive"),
        ({"method": "st6"}, "method: must be one of"),
        ({"boundary": "closed"}, "periodic"),
        ({"smearing": -1}, "negative"),
        ({"z": 0.5}, "−1/3 ≤ z ≤ 1/3"),
        ({"method": "st7-finite", "coefficients": [0.5, 0.5, 0.5, 0]}, "x1 . x2 . x3 . x4 = 1"),
        ({"method": "st7-finite", "coefficients": [0.1, 0.1, 0.4, 0.4]}, "y0 ≥ 0"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(stdask.InputError, match=message):
        stdask.density(**{"potential": np.zeros(8), "cell": [4.0], "mu": 0.5} | changes)
