"""How soon the command answers --help and a mistyped key, beside Python's own start."""

import statistics
import sys
import tempfile
from pathlib import Path

from common import STDASK, measure


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        mistyped = Path(folder) / "mistyped.toml"
        mistyped.write_text('[system]\nstructure = "al.cif"\n[grid]\nspacng = 0.5\n')
        cases = {
            "python": ([sys.executable, "-c", ""], 0),
            "--help": ([*STDASK, "--help"], 0),
            "mistyped key": ([*STDASK, "run", mistyped], 2),
        }
        for name, (command, status) in cases.items():
            seconds = statistics.median(measure(command, status=status).seconds for _ in range(11))
            print(f"{name:<14}{seconds:6.2f} s")


if __name__ == "__main__":
    main()
