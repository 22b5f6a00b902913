import os

import pytest
from private_slurm import obstacle, private_slurm


@pytest.fixture(autouse=True)
def _no_site_profile(monkeypatch):
    monkeypatch.delenv("STDASK_PROFILE", raising=False)


@pytest.fixture(scope="session")
def _daemons():
    if reason := obstacle():
        give_up = pytest.fail if os.environ.get("STDASK_REQUIRE_SLURM") == "1" else pytest.skip
        give_up(f"a private Slurm {reason}")
    with private_slurm() as running:
        yield running


@pytest.fixture
def slurm(_daemons):
    yield _daemons
    _daemons.call("scancel", "--partition=p")
