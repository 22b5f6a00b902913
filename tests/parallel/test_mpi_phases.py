"""Three MPI workers of two threads, beside one thread. One job runs all checks: on_ranks.py."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from command import MPIEXEC

WORKERS = 3


def test_workers_that_trade_tiles(tmp_path):
    folder, report = Path(__file__).parent, tmp_path / "found.json"
    path = os.pathsep.join(filter(None, [str(folder.parent), os.environ.get("PYTHONPATH")]))
    reply = subprocess.run(
        [MPIEXEC, "-n", str(WORKERS + 2), sys.executable, folder / "on_ranks.py", report],
        capture_output=True,
        text=True,
        timeout=400,
        stdin=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": path},
    )
    assert (reply.returncode, reply.stderr) == (0, "")
    found = json.loads(report.read_text())

    assert found["random_fields"] < 1e-12
    assert found["after_errors"]
    assert found["kept_counts"] == [WORKERS, WORKERS, WORKERS, 0]
    for name in ("crystal_with_spin_and_gradients", "open_cluster"):
        assert found[name] == pytest.approx({"distance": 0, "energy": 0}, abs=1e-5)
    same = {"distance": 0, "energy": 0, "forces": 0, "stress": 0}
    assert found["fragments_with_forces"] == pytest.approx(same, abs=5e-5)
    tasks = found["tasks_per_iteration"]
    assert 0 < tasks["64"] == tasks["8"] <= 12 * WORKERS
