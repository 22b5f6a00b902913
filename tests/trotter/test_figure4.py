import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

SCRIPT = Path(__file__).resolve().parents[2] / "workflows" / "paper" / "figure4.py"


def test_the_script_stores_paths_that_approach_the_exact_orbit(tmp_path):
    command = [sys.executable, SCRIPT, "--small", "--output", tmp_path / "new"]
    subprocess.run(command, check=True)
    assert (tmp_path / "new" / "figure4.png").read_bytes().startswith(b"\x89PNG")

    data = xr.open_zarr(tmp_path / "new" / "figure4.zarr").load()
    second, fourth = (
        np.linalg.norm(data.corners.sel(scheme=name).dropna("stage")[-1] - data.exact[-1])
        for name in ("st3", "st7")
    )
    assert fourth < second / 5
    orders = np.log2(data.error[:, -2] / data.error[:, -1])
    assert orders.values == pytest.approx([2, 2, 4], abs=0.05)
