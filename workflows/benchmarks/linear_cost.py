"""`stdask scale` on rattled aluminium, from 4,000 to 108,000 atoms at 12 points per cubic cell."""

import argparse
import subprocess
from pathlib import Path

from common import STDASK, rattled_aluminium, write_input


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/linear-cost"), metavar="DIR")
    parser.add_argument("--method", default="st5")
    arguments = parser.parse_args()
    folder = arguments.output / arguments.method
    folder.mkdir(parents=True, exist_ok=True)
    path = write_input(folder, rattled_aluminium(5), 60, f'[method]\nname = "{arguments.method}"')
    subprocess.run([*STDASK, "scale", path, "--repeat", "2,3,4,5,6", "--overwrite"], check=True)


if __name__ == "__main__":
    main()
