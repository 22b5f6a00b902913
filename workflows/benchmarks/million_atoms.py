"""1,000,188 rattled aluminium atoms on 756³ points, on two cores.

With 24 GiB it spills to $TMPDIR, where its result goes too.
"""

import argparse
import tempfile
from pathlib import Path

from common import STDASK, measure, rattled_aluminium, warm_up, write_input

CELLS = 9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeat", type=int, default=7, help="of 9³ cubic cells (default: 7)")
    parser.add_argument("--method", default="st5", help="such as wang-teter (default: st5)")
    arguments = parser.parse_args()
    repeat, method = arguments.repeat, f'[method]\nname = "{arguments.method}"'
    with tempfile.TemporaryDirectory() as name:
        warm_up(folder := Path(name), method)
        atoms, more = rattled_aluminium(CELLS), f"repeat = {[repeat] * 3}\n{method}"
        cost = measure([*STDASK, "run", write_input(folder, atoms, 12 * CELLS * repeat, more)], 2)
    print(f"{cost.printed}\n{cost.seconds / 60:.1f} minutes, {cost.memory / 1e9:.1f} GB")


if __name__ == "__main__":
    main()
