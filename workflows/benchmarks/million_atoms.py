"""1,000,188 rattled aluminium atoms on 756³ points, on two cores.

With 24 GiB it needs 35 GB in $TMPDIR, for spilled fields and the result.
"""

import argparse
import tempfile
from pathlib import Path

from common import STDASK, Cost, measure, rattled_aluminium, warm_up, write_input

CELLS = 9


def cost_of(method: str, repeat: int) -> Cost:
    table = f'[method]\nname = "{method}"'
    with tempfile.TemporaryDirectory() as name:
        warm_up(folder := Path(name), table)
        atoms, more = rattled_aluminium(CELLS), f"repeat = {[repeat] * 3}\n{table}"
        return measure([*STDASK, "run", write_input(folder, atoms, 12 * CELLS * repeat, more)], 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeat", type=int, default=7, help="of 9³ cubic cells (default: 7)")
    parser.add_argument("--methods", nargs="+", default=["wang-teter", "st5"])
    arguments = parser.parse_args()
    for method in arguments.methods:
        cost = cost_of(method, arguments.repeat)
        summary = f"{method}: {cost.seconds / 60:.1f} minutes, {cost.memory / 1e9:.1f} GB"
        print(cost.printed, summary, sep="\n", flush=True)


if __name__ == "__main__":
    main()
