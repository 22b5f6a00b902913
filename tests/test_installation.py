import subprocess
import sys
import tomllib
import zipfile

import pytest
from manual import ROOT
from packaging.requirements import Requirement


def test_the_wheel_runs_outside_the_checkout(slab):
    folder = slab.parent
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder],
        cwd=ROOT,
        check=True,
    )
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder)
    script = "import stdask; print(stdask.__file__, stdask.run('slab.toml').converged)"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=folder, text=True)
    assert printed.split() == [str(folder / "stdask/__init__.py"), "True"]


@pytest.mark.parametrize(("name", "version"), [("gemmi", "0.7.3"), ("zarr", "3.1.3")])
def test_versions_that_clutter_a_good_run_are_not_allowed(name, version):
    """That gemmi reports leaks at the exit, and that Zarr needs a library that warns."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    allowed = {each.name: each.specifier for each in map(Requirement, project["dependencies"])}
    assert version not in allowed[name]
