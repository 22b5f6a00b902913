import os
import subprocess

import pytest
from namespaces import PATH
from private_slurm import private_slurm
from thin_slab import write_thin_slab


@pytest.fixture(autouse=True)
def _no_site(monkeypatch):
    for name in list(os.environ):
        if name.startswith(("SLURM_", "SBATCH_", "SRUN_", "STDASK_PROFILE", "UCX_TLS")):
            monkeypatch.delenv(name)


@pytest.fixture
def slab(tmp_path):
    return write_thin_slab(tmp_path)


@pytest.fixture(scope="session")
def _daemons():
    with private_slurm() as running:
        yield running


@pytest.fixture
def slurm(_daemons, monkeypatch):
    """Makes this process the login node of a private Slurm."""
    monkeypatch.setenv("PATH", f"{_daemons.commands}{os.pathsep}{PATH}")
    yield _daemons
    subprocess.run(["scancel", "--partition=p"], check=True)
