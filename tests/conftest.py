import ctypes
import gc
import os
from contextlib import suppress
from pathlib import Path

import pytest
from command import write_slab
from hypothesis import settings
from lasting_job import lasting_job
from namespaces import give_up

import stdask
from stdask.parallel import executor, resources

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# Keep MPI to shared memory: by default it would listen on every network interface.
os.environ["UCX_TLS"] = "self,sm"


def pytest_configure(config):
    config.addinivalue_line("markers", "all_cores: runs get their default number of threads")


def pytest_collection_finish():
    """Spare the garbage collector the libraries' objects, which takes 5% off most runs."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """A run in this process gets one thread, unless it asks for more or has the mark `all_cores`.

    The tests run side by side, and in such small systems a second thread adds up to 35% of work.
    The marked tests take each solver and each back end through several threads.
    """
    is_marked = item.get_closest_marker("all_cores")
    executor.allowed_cores = resources.allowed_cores if is_marked else lambda: 1


def pytest_runtest_teardown():
    """Undo `return_freed_arrays`: after a test that spills, it would slow all the later ones."""
    trim_threshold, mmap_threshold = -1, -3  # parameters of mallopt(3), from glibc's malloc.h
    with suppress(AttributeError, OSError):
        mallopt = ctypes.CDLL(None).mallopt
        # These are the values at which glibc arrives by itself.
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 64 << 20)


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
def mpi_job():
    """A running MPI job with two workers: `mpi_job.stdask("run", path)` runs a command on it."""
    with lasting_job() as job:
        yield job


@pytest.fixture(scope="session")
def reference():
    """The folder of independent reference values."""
    return Path(__file__).resolve().parent / "reference"
