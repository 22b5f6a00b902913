"""Where a result goes. It is built beside its place, and moved there only when whole."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from stdask.errors import InputError
from stdask.storage.files import flush, flush_tree, writing
from stdask.storage.lock import Lock, Locked, locked, seems_held


@dataclass(frozen=True)
class Output:
    path: Path

    @property
    def work(self) -> Path:
        """The folder of all that is not yet a result."""
        return Path(f"{self.path.resolve()}.work")

    def exists(self) -> bool:
        """Whether there is anything to lose, which in an empty folder there is not."""
        return any(self.path.iterdir()) if self.path.is_dir() else self.path.exists()

    def is_store(self) -> bool:
        return any((self.path / name).is_file() for name in ("zarr.json", ".zgroup"))

    def is_claimed(self) -> bool:
        return seems_held(self.work)

    @contextmanager
    def claim(self) -> Iterator[Lock]:
        """Be the only run that writes here, and put right what a killed one has left."""
        with ExitStack() as stack:
            try:
                lock = stack.enter_context(locked(self.work))
                self._tidy()
            except Locked as owner:
                raise InputError(f"{self.path} is in use by another run ({owner})") from None
            except OSError as error:
                raise InputError(f"{self.path}: cannot be written ({error.strerror})") from None
            yield lock

    @contextmanager
    def publishing(self, lock: Lock) -> Iterator[Path]:
        """A place to write a store, which then becomes the result."""
        draft, place = self.work / "draft", self.path.resolve()
        lock.confirm()
        try:
            with writing(str(self.path)):
                yield draft
                flush_tree(draft)
                lock.confirm()
                if place.exists():
                    place.rename(self.work / "replaced")
                draft.rename(place)
                flush(place.parent)
        finally:
            if lock.is_held():
                self._tidy()

    def _tidy(self) -> None:
        draft, replaced = self.work / "draft", self.work / "replaced"
        shutil.rmtree(draft, ignore_errors=True)
        if replaced.exists():
            # It is deleted under another name, so that half of it is never put back.
            replaced.rename(draft if self.path.exists() else self.path.resolve())
            shutil.rmtree(draft, ignore_errors=True)
