"""The finished structures of a study under way: one file in its work folder, which only grows.

Each line is a checksum and a JSON object. The first has the study's facts, and each further one an
`Answer`, which supersedes any earlier one of the same round and index. A line that a kill has cut
short, or that fails its checksum, is passed over, so that its structure is solved again.
"""

import json
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from stdask.atomic_files import replacing
from stdask.errors import InputError
from stdask.storage.answers import Answer, read_answers
from stdask.storage.files import writing
from stdask.storage.result import RESTART

FILE = "answers.log"


class LogKey(NamedTuple):
    """Which structure of a study an answer is for."""

    round: int
    number: int


class AnswerLog:
    """An open log. Only the place of each answer is in memory. Others may read while one writes."""

    def __init__(self, work: Path) -> None:
        self._path = work / FILE
        self._offsets: dict[LogKey, int] = {}
        self.failed: set[LogKey] = set()
        with self._path.open("rb") as file:
            if (facts := _parsed(file.readline())) is None:
                raise InputError(f"{self._path} is damaged; start afresh with --overwrite")
            self.facts, offset = facts, file.tell()
            for line in file:
                if values := _parsed(line):
                    self._note(
                        LogKey(values["round"], values["index"]), values["converged"], offset
                    )
                offset += len(line)

    @classmethod
    def at(cls, work: Path) -> "AnswerLog | None":
        try:
            return cls(work)
        except (FileNotFoundError, NotADirectoryError):
            return None

    @classmethod
    def begun(cls, work: Path, facts: Mapping[str, Any], answers: Iterable[Answer]) -> "AnswerLog":
        """A new log, which takes the place of any old one once it is whole."""
        path = work / FILE
        with writing(str(path)), replacing(path, durable=True, sole_writer=True) as file:
            file.write(_line(facts))
            file.writelines(_line(answer.as_json()) for answer in answers)
        return cls(work)

    def __len__(self) -> int:
        return len(self._offsets)

    def __iter__(self) -> Iterator[Answer]:
        """The answers in the order of their rounds and indices."""
        return self.read(sorted(self._offsets))

    def has_converged(self, key: LogKey) -> bool:
        return key in self._offsets and key not in self.failed

    def read(self, keys: Iterable[LogKey]) -> Iterator[Answer]:
        """The answers of those `keys` that have one."""
        with self._path.open("rb") as file:
            for key in filter(self._offsets.__contains__, keys):
                file.seek(self._offsets[key])
                if (values := _parsed(file.readline())) is None:
                    raise InputError(f"{self._path} has changed while it was read; try again")
                yield Answer.from_json(values)

    def append(self, answers: Iterable[Answer]) -> None:
        """Write answers through to the disk."""
        with writing(str(self._path)), self._path.open("r+b") as file:
            file.seek(-1, os.SEEK_END)
            if file.read() != b"\n":
                file.write(b"\n")
            for answer in answers:
                offset = file.tell()
                file.write(_line(answer.as_json()))
                self._note(LogKey(answer.round, answer.index), answer.converged, offset)
            file.flush()
            os.fsync(file.fileno())

    @staticmethod
    def remove(work: Path) -> None:
        (work / FILE).unlink(missing_ok=True)

    def _note(self, key: LogKey, converged: bool, offset: int) -> None:
        self._offsets[key] = offset
        if converged:
            self.failed.discard(key)
        else:
            self.failed.add(key)


def stored_answers(store: Any) -> Iterator[Answer]:
    """The answers in a study's result: a batch's own variables, and those kept for a restart."""
    for group in (store, store[RESTART]):
        if "frame_atoms" in group:
            yield from read_answers(group)


def _line(values: Mapping[str, Any]) -> bytes:
    text = json.dumps(values, separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _parsed(line: bytes) -> dict[str, Any] | None:
    checksum, _, text = line.rstrip(b"\n").partition(b" ")
    return json.loads(text) if text and checksum == b"%08x" % zlib.crc32(text) else None
