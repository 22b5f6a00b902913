"""The time and memory that exporting 400³ points takes."""

import tempfile
import warnings
from pathlib import Path

import zarr
from common import STDASK, measure, rattled_aluminium, write_input

POINTS = 400


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        path = write_input(Path(name), rattled_aluminium(1))
        measure([*STDASK, "run", path])
        # Only the size matters, so the density of a small run makes way for a large, flat one.
        group = zarr.open_group(path.with_suffix(".zarr"), use_consolidated=False)
        shape, chunks = (POINTS,) * 3, (25, POINTS, POINTS)
        flat = group.create_array(
            "density", shape=shape, chunks=chunks, dtype=float, overwrite=True
        )
        flat[:] = 1
        with warnings.catch_warnings(action="ignore"):
            zarr.consolidate_metadata(group.store)
        for kind in ("cube", "xsf", "chgcar"):
            cost = measure([*STDASK, "export", path.with_suffix(".zarr"), "--format", kind])
            path.with_suffix(f".{kind}").unlink()
            print(f"{kind:<8}{cost.seconds:6.1f} s{cost.memory / 1e6:7.0f} MB")


if __name__ == "__main__":
    main()
