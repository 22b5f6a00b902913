import numpy as np
import pytest
import xarray as xr
from manual import draw_figure


def test_the_script_stores_paths_that_approach_the_exact_orbit(tmp_path):
    draw_figure(4, tmp_path / "new")
    assert (tmp_path / "new" / "figure4.png").read_bytes().startswith(b"\x89PNG")

    data = xr.open_zarr(tmp_path / "new" / "figure4.zarr").load()
    second, fourth = (
        np.linalg.norm(data.corners.sel(scheme=name).dropna("stage")[-1] - data.exact[-1])
        for name in ("st3", "st7")
    )
    assert fourth < second / 5
    orders = np.log2(data.error[:, -2] / data.error[:, -1])
    assert orders.values == pytest.approx([2, 2, 4], abs=0.05)
