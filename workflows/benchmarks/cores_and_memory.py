"""32,000 rattled aluminium atoms on one core, on two in each way, and in half the memory."""

import argparse
import tempfile
from pathlib import Path

import xarray as xr
from common import MPIEXEC, STDASK, Cost, measure, rattled_aluminium, warm_up, write_input


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=20, help="along each edge (default: 20)")
    parser.add_argument("--rounds", type=int, default=3, help="of which the best counts")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        warm_up(folder)
        path = write_input(folder, rattled_aluminium(arguments.cells), 12 * arguments.cells)

        def run(way: str, flags: list[str], launcher: tuple[str, ...] = ()) -> Cost:
            output = ["-o", folder / f"{way}.zarr", "--overwrite"]
            return measure(
                [*launcher, *STDASK, "run", path, *output, *flags], 1 + (way != "1 core")
            )

        ways = {
            "1 core": ([],),
            "2 threads": ([],),
            "2 MPI workers": (["--mpi"], (MPIEXEC, "-n", "4")),
        }
        rounds = [[run(way, *how) for way, how in ways.items()] for _ in range(arguments.rounds)]
        costs = {
            way: min(each, key=lambda cost: cost.seconds)
            for way, each in zip(ways, zip(*rounds, strict=True), strict=True)
        }
        for way in ("2 threads", "2 MPI workers"):
            flags, *launcher = ways[way]
            half = ["--memory", f"{costs[way].memory // 2**21}M"]
            costs[f"{way}, half"] = run(f"{way}, half", [*flags, *half], *launcher)

        first = xr.open_zarr(folder / "1 core.zarr").density
        print(f"{'':<22}seconds  speed-up  memory / MB  distance")
        for way, cost in costs.items():
            density = xr.open_zarr(folder / f"{way}.zarr").density
            distance = float(abs(density - first).sum() / first.sum())
            speedup = costs["1 core"].seconds / cost.seconds
            timing = f"{way:<22}{cost.seconds:7.1f}{speedup:10.2f}"
            print(f"{timing}{cost.memory / 1e6:13.0f}{distance:10.0e}")


if __name__ == "__main__":
    main()
