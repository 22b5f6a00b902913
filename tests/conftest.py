import os
from pathlib import Path

import pytest
from command import write_slab
from hypothesis import settings

import stdask

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# MPI itself would listen on every interface.
os.environ["UCX_TLS"] = "self,sm"


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout with third-party files that may not be redistributed.

    With STDASK_REQUIRE_SLURM=1, as in CI, it is a failure if this is absent, or if Slurm is.
    """
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "pseudopotentials").is_dir():
        give_up = pytest.fail if os.environ.get("STDASK_REQUIRE_SLURM") == "1" else pytest.skip
        give_up("needs third-party files from ../shared, which is absent")
    return folder


@pytest.fixture
def slab(tmp_path):
    """The input file of a small run."""
    return write_slab(tmp_path)


@pytest.fixture(scope="session")
def uninterrupted(tmp_path_factory):
    """The result of `slab`."""
    return stdask.run(write_slab(tmp_path_factory.mktemp("slab")))


@pytest.fixture(scope="session")
def reference():
    """The folder of independent reference values."""
    return Path(__file__).resolve().parent / "reference"
