import subprocess
import sys
import zipfile

from manual import ROOT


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
