"""The memory of the driver, with the scheduler in it, over 50 iterations on two grids."""

import psutil
from common import rattled_aluminium

from stdask.input.input_file import load_settings
from stdask.job.run import Observer, Run
from stdask.parallel.launch import local_cluster
from stdask.scf.state import Record
from stdask.setup.resolve import resolve


class Meter(Observer):
    def iterated(self, number: int, record: Record) -> None:
        if number % 10 == 0:
            print(f"{psutil.Process().memory_info().rss / 1e6:7.0f}", end="", flush=True)


def main() -> None:
    print("MB after iteration     10     20     30     40     50")
    with local_cluster(2, 1, None, None) as cluster:
        for cells in (4, 12):
            tables = {
                "system": {"structure": rattled_aluminium(cells)},
                "grid": {"shape": [12 * cells] * 3, "chunks": [6 * cells, 6 * cells, 12 * cells]},
                "method": {"name": "st3p", "halo": 8},
                "scf": {"tolerance": 1e-30, "max_iterations": 50},
            }
            print(f"{(12 * cells) ** 3:>11,} points", end="")
            Run(resolve(load_settings(tables)), cluster, Meter()).iterate()
            print()


if __name__ == "__main__":
    main()
