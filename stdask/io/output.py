"""Where a result goes. It is built beside its place, and moved there only when whole."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from stdask.errors import InputError
from stdask.io.result import open_store


@dataclass(frozen=True)
class Output:
    path: Path

    @property
    def work(self) -> Path:
        """The folder of all that is not yet a result."""
        return self.path.with_name(self.path.name + ".work")

    @contextmanager
    def claim(self, overwrite: bool) -> Iterator[None]:
        """Make sure, before any work, that the result can be written."""
        if self.path.exists():
            if not overwrite:
                raise InputError(f"{self.path} exists; choose another output, or --overwrite it")
            try:
                open_store(self.path)
            except InputError as error:
                raise InputError(f"{error}; --overwrite replaces only results") from None
        try:
            self.work.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written ({error.strerror})") from None
        try:
            yield
        finally:
            with suppress(OSError):
                self.work.rmdir()

    @contextmanager
    def publishing(self) -> Iterator[Path]:
        """A place to write a store, which then becomes the result."""
        new, old = self.work / "new", self.work / "old"
        for leftover in (new, old):
            shutil.rmtree(leftover, ignore_errors=True)
        try:
            yield new
            if self.path.exists():
                self.path.rename(old)
            new.rename(self.path)
        finally:
            shutil.rmtree(new, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)
