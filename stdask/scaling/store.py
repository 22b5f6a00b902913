"""Where a series is kept. A kill at any moment leaves its last complete dataset."""

from dataclasses import dataclass
from pathlib import Path

import xarray as xr
from zarr.storage import LocalStore

from stdask.errors import InputError
from stdask.scaling.dataset import FORMAT, FORMAT_VERSION
from stdask.scaling.request import Point
from stdask.scaling.trial import Trial
from stdask.storage.lock import Lock
from stdask.storage.output import Output


@dataclass(frozen=True)
class Store:
    """The Zarr dataset of a series, its picture, and the folders of its unfinished runs."""

    path: Path

    @property
    def picture(self) -> Path:
        return self.path.with_name(self.path.name.removesuffix(".zarr") + ".png")

    @property
    def output(self) -> Output:
        return Output(self.path)

    def trial(self, point: Point) -> Trial:
        return Trial(self.output.work / f"point-{point.name}")

    def trials(self) -> list[Trial]:
        return [Trial(folder) for folder in self.output.work.glob("point-*")]

    def load(self) -> xr.Dataset | None:
        if not self.output.exists():
            return None
        try:
            data = xr.open_zarr(
                LocalStore(self.path, read_only=True), chunks=None, consolidated=True
            )
        except (OSError, ValueError, KeyError):
            data = xr.Dataset()
        if data.attrs.get("format") != FORMAT:
            raise InputError(f"{self.path} exists, and is not a series; choose another output")
        if (version := data.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{self.path}: has format {version}, which needs a newer stdask")
        return data.load()

    def save(self, data: xr.Dataset, lock: Lock) -> None:
        with self.output.publishing(lock) as draft:
            # Zarr 3 specifies neither NumPy's strings nor consolidated metadata, and warns of both.
            data.to_zarr(LocalStore(draft), zarr_format=2)
