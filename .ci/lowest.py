"""Print the dependencies of stdask and of its extra 'mpi', each pinned to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["mpi"]:
    print(re.sub(r">=([\w.]+)[^;]*", r"==\1", requirement))
# Later ones print a warning beside the oldest Zarr, and the tests want a silent run.
print("numcodecs<0.16.4")
