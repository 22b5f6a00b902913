"""Three MPI workers of two threads, beside one thread. One job runs all checks: on_ranks.py."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from command import MPIEXEC

WORKERS = 3
SAME = {"distance": 0, "energy": 0}


@pytest.fixture(scope="module")
def findings(tmp_path_factory):
    folder, report = Path(__file__).parent, tmp_path_factory.mktemp("ranks") / "findings.json"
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
    return json.loads(report.read_text())


@pytest.mark.parametrize(
    ("check", "expected"),
    [
        ("random_fields", pytest.approx(0, abs=1e-12)),
        ("parts_side_by_side", pytest.approx(0, abs=1e-9)),
        ("after_errors", True),
        ("kept_counts", [WORKERS, WORKERS, WORKERS, 0]),
        ("crystal_with_spin_and_gradients", pytest.approx(SAME, abs=1e-5)),
        ("open_cluster", pytest.approx(SAME, abs=1e-5)),
        ("fragments_with_forces", pytest.approx(SAME | {"forces": 0, "stress": 0}, abs=5e-5)),
    ],
)
def test_workers_that_trade_tiles(findings, check, expected):
    assert findings[check] == expected


def test_tasks_grow_with_the_workers_and_not_with_the_chunks(findings):
    tasks = findings["tasks_per_iteration"]
    assert 0 < tasks["64"] == tasks["8"] <= 12 * WORKERS
