import os
from pathlib import Path

import pytest
from command import write_slab
from hypothesis import settings
from namespaces import give_up

import stdask

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# Keep MPI to shared memory: by default it would listen on every network interface.
os.environ["UCX_TLS"] = "self,sm"


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout with third-party files that may not be redistributed."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "pseudopotentials").is_dir():
        give_up("needs third-party files from ../shared, which is absent")
    return folder


@pytest.fixture
def slab(tmp_path):
    """The input file of a small run."""
    return write_slab(tmp_path)


@pytest.fixture(scope="session")
def uninterrupted(tmp_path_factory):
    """The result of running the input `slab` without interruption."""
    return stdask.run(write_slab(tmp_path_factory.mktemp("slab")))


@pytest.fixture(scope="session")
def reference():
    """The folder of independent reference values."""
    return Path(__file__).resolve().parent / "reference"
