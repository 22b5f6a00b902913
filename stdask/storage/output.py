"""Where a result goes. A result is built beside its place, and moved there only when whole."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from stdask.atomic_files import flush
from stdask.errors import InputError
from stdask.storage.files import flush_store, new_draft, remove_drafts, writing
from stdask.storage.lock import Lock, Locked, locked, seems_held
from stdask.storage.places import (
    check_holds_no_result,
    check_inputs_survive,
    check_outside_stores,
    is_store,
)


@dataclass(frozen=True)
class Output:
    """The path of a result, and the work folder beside it."""

    path: Path

    @property
    def work(self) -> Path:
        """The folder of the lock, the checkpoints, the progress and the drafts."""
        return Path(f"{self.path.resolve()}.work")

    @property
    def steps(self) -> Path:
        """The log of a relaxation's steps, which are copied into the result at the end."""
        return self.work / "steps"

    def exists(self) -> bool:
        """Whether something is at the path. An empty folder does not count."""
        return any(self.path.iterdir()) if self.path.is_dir() else self.path.exists()

    def is_store(self) -> bool:
        return is_store(self.path)

    def check_place(self, inputs: Iterable[Path] = ()) -> None:
        """Refuse a path at which a result would harm another store, or one of its own inputs."""
        check_outside_stores(self.path)
        check_inputs_survive(self.path, inputs)
        check_holds_no_result(self.path)

    def is_claimed(self) -> bool:
        return seems_held(self.work)

    @contextmanager
    def claim(self) -> Iterator[Lock]:
        """Lock the output against other runs, and clean up after a killed one."""
        self.check_place()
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
        """Yield a draft path for a store, which is renamed to the result when the block ends."""
        draft, place = new_draft(self.work), self.path.resolve()
        lock.confirm()
        try:
            with writing(str(self.path)):
                yield draft
                flush_store(draft)
                lock.confirm()
                if place.exists():
                    place.rename(self.work / "replaced")
                draft.rename(place)
                flush(place.parent)
        finally:
            if lock.is_held():
                self._tidy()

    def _tidy(self) -> None:
        if (replaced := self.work / "replaced").exists():
            # The old result is deleted under another name, so that half of it is never put back.
            replaced.rename(new_draft(self.work) if self.path.exists() else self.path.resolve())
        remove_drafts(self.work)
