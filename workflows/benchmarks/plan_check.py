"""The memory and time that `stdask plan` predicts, beside what `stdask run` then takes.

A case is periodic-N, rattled aluminium of N x N x N cubic cells at 12 points each, or open-N, an
icosahedron of N shells on the default grid.
"""

import argparse
import json
import tempfile
from pathlib import Path

from common import STDASK, icosahedron, measure, rattled_aluminium, warm_up, write_input


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["periodic-12", "periodic-24", "open-8"])
    parser.add_argument("--threads")
    parser.add_argument("--workers")
    arguments = vars(parser.parse_args())
    cases = arguments.pop("cases")
    flags = [f"--{name}={value}" for name, value in arguments.items() if value]

    print(f"{'case':<12}   atoms iterations  plan / MB  run / MB   plan / s   run / s")
    for case in cases:
        boundary, size = case.split("-")
        with tempfile.TemporaryDirectory() as name:
            warm_up(folder := Path(name))
            if boundary == "open":
                path = write_input(folder, icosahedron(int(size)))
            else:
                path = write_input(folder, rattled_aluminium(int(size)), 12 * int(size))
            plan = json.loads(measure([*STDASK, "plan", path, "--json", *flags]).printed)
            run = measure([*STDASK, "run", path, "--overwrite", *flags])
            facts = json.loads(
                measure([*STDASK, "info", path.with_suffix(".zarr"), "--json"]).printed
            )
        print(
            f"{case:<12}{plan['atoms']:8}{facts['iterations']:11}{plan['peak_memory'] / 1e6:11.0f}"
            f"{run.memory / 1e6:10.0f}{plan['seconds']:11.1f}{run.seconds:10.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
