"""One writer for a folder, on any file system.

Cluster file systems often lack `flock`, or keep it within one node. So the lock is a numbered file
that names its owner, who touches it every few seconds. Whoever finds the owner dead creates the
next number, which only one can do.
"""

import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import psutil

from stdask.errors import RunError

BEAT_SECONDS = 2.0
"""The time between two beats, at each of which the owner touches its file."""
SILENCE_SECONDS = 30.0
"""After so long without a beat, an owner on another machine counts as dead."""


@dataclass(frozen=True)
class Owner:
    """The process that holds a lock."""

    host: str
    pid: int
    pid_space: str
    """The boot id and process namespace, since machines and containers may share a host name."""
    started: float
    """The process's start in seconds after booting, which tells apart users of one process id."""

    @classmethod
    def this_process(cls) -> "Owner":
        return cls(socket.gethostname(), os.getpid(), _pid_space(), _start_of(psutil.Process()))

    def alive(self) -> bool | None:
        """Whether the process still runs, or None if that cannot be seen from this machine."""
        if (self.host, self.pid_space) != (socket.gethostname(), _pid_space()):
            return None
        try:
            process = psutil.Process(self.pid)
            same = abs(_start_of(process) - self.started) < 2
            return same and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False
        except psutil.AccessDenied:
            return None


class Locked(Exception):
    """Another process holds the lock."""

    def __init__(self, owner: Owner | None) -> None:
        super().__init__(f"process {owner.pid} on {owner.host}" if owner else "another process")


@dataclass(frozen=True)
class Lock:
    """A lock that this process has acquired."""

    file: Path
    owner: Owner

    def is_held(self) -> bool:
        """False if this process missed its beats for so long that another has taken over."""
        latest = _latest(self.file.parent) == self.file
        return latest and _read(self.file)[0] == self.owner

    def confirm(self) -> None:
        if not self.is_held():
            raise RunError(f"{self.file.parent} was removed, or taken over by another run")


@contextmanager
def locked(folder: Path) -> Iterator[Lock]:
    """Make the folder and hold it, or raise `Locked`. An empty folder is removed afterwards."""
    owner = Owner.this_process()
    lock, released = Lock(_acquire(folder, owner), owner), threading.Event()

    def beat() -> None:
        while not released.wait(BEAT_SECONDS):
            with suppress(OSError):
                os.utime(lock.file)

    try:
        threading.Thread(target=beat, name="stdask-lock", daemon=True).start()
        yield lock
    finally:
        released.set()
        with suppress(OSError):
            if lock.is_held():
                for file in _lock_files(folder):
                    file.unlink()
                folder.rmdir()


def seems_held(folder: Path) -> bool:
    """Whether the lock is held, judged without waiting, and so by other machines' clocks."""
    file = _latest(folder)
    owner, touched = _read(file) if file else (None, None)
    alive = owner.alive() if owner else None
    if alive is None:
        return touched is not None and time.time() - touched < SILENCE_SECONDS
    return alive


def _acquire(folder: Path, owner: Owner) -> Path:
    while True:
        folder.mkdir(parents=True, exist_ok=True)
        if last := _latest(folder):
            _outlive(last)
            if last != _latest(folder):
                continue
        file = folder / f"lock-{_number(last) + 1 if last else 1}"
        try:
            stream = file.open("x", encoding="utf-8")
        except FileExistsError:
            continue
        except FileNotFoundError:
            if folder.is_dir():
                raise
            continue  # The last owner has just removed the folder.
        try:
            with stream:
                json.dump(asdict(owner), stream)
        except BaseException:
            file.unlink()
            raise
        return file


def _outlive(file: Path) -> None:
    """Return once the owner is known to be gone; raise `Locked` once it is known to be there."""
    _, first = _read(file)
    if first is None:
        return
    # Clocks differ between machines, so even an old lock is watched for a few beats.
    patience = min(max(SILENCE_SECONDS - (time.time() - first), 3 * BEAT_SECONDS), SILENCE_SECONDS)
    deadline = time.monotonic() + patience
    while time.monotonic() < deadline:
        owner, touched = _read(file)
        alive = owner.alive() if owner else None
        if touched is None or alive is False:
            return
        if alive or touched != first:
            raise Locked(owner)
        time.sleep(BEAT_SECONDS / 10)


def _read(file: Path) -> tuple[Owner | None, float | None]:
    """The owner of a lock file, if its name is written yet, and the time of its last beat."""
    try:
        with file.open("rb") as stream:  # opening gets past the attribute cache of NFS
            text, touched = stream.read(), os.fstat(stream.fileno()).st_mtime
    except FileNotFoundError:
        return None, None
    try:
        return Owner(**json.loads(text)), touched
    except (ValueError, TypeError):
        return None, touched


def _lock_files(folder: Path) -> list[Path]:
    files = (file for file in folder.glob("lock-*") if file.name[len("lock-") :].isdecimal())
    return sorted(files, key=_number)


def _latest(folder: Path) -> Path | None:
    files = _lock_files(folder)
    return files[-1] if files else None


def _number(file: Path) -> int:
    return int(file.name.removeprefix("lock-"))


def _start_of(process: psutil.Process) -> float:
    return process.create_time() - psutil.boot_time()


def _pid_space() -> str:
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return ""
