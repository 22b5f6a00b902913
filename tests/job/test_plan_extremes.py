"""Tiny chunks and long halos cost far more than their grid points."""

import math

import pytest
from ase.build import bulk

from stdask.errors import InputError
from stdask.input.input_file import load_settings
from stdask.job.planning.plan import plan
from stdask.parallel.resources import Cores
from stdask.setup.resolve import resolve


def planned(cubic=True, **tables):
    setup = resolve(load_settings({"system": {"structure": bulk("Al", cubic=cubic)}, **tables}))
    return plan(setup, Cores(1))


@pytest.mark.parametrize(
    ("cubic", "tables"),
    [
        (True, {"grid": {"chunks": [2, 2, 2]}}),
        (True, {"method": {"halo": 2e5}}),
        (False, {"method": {"halo": 60}}),
    ],
)
def test_the_plan_counts_them(cubic, tables):
    plain, costly = planned(cubic), planned(cubic, **tables)
    assert costly.seconds > 5 * plain.seconds
    assert costly.peak_memory > plain.peak_memory + 2e8


@pytest.mark.parametrize(("cubic", "halo"), [(True, 1e6), (True, 1e300), (False, 200)])
def test_a_halo_far_beyond_the_cell_is_refused_but_inf_is_not(cubic, halo):
    with pytest.raises(InputError, match=r"method\.halo: .* write halo = inf"):
        planned(cubic, method={"halo": halo})
    assert planned(cubic, method={"halo": math.inf}).seconds <= planned(cubic).seconds
