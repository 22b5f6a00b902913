"""What the result of `stdask batch` holds."""

import json
import zlib
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from stdask.input.settings import Settings
from stdask.job.studies.batch.frames import sources_of
from stdask.job.studies.ledger import gist
from stdask.storage.answers import Answer, answer_variables
from stdask.storage.result import Contents
from stdask.storage.stores import Variable

# The attributes have at most so many warnings and names of files, since thousands would make every
# opening slow. Each frame keeps all of its own.
_MOST_LISTED = 20


def describe(answers: Sequence[Answer], settings: Settings) -> Contents:
    text = np.dtypes.StringDType()
    variables = answer_variables(answers) | {
        "frame": Variable(("frame",), np.arange(len(answers))),
        "frame_source": Variable(("frame",), np.array([a.source for a in answers], text)),
        "frame_fault": Variable(("frame",), np.array([a.fault for a in answers], text)),
    }
    failed, sources = sum(not answer.converged for answer in answers), sources_of(settings.system)
    brief = sources if len(sources) <= _MOST_LISTED else (sources[0], "...", sources[-1])
    frames = [(a.source, a.measured.get("checksum"), a.measured.get("info")) for a in answers]
    facts = {
        # A resume that solves nothing tells by this whether the frames have moved or been renamed.
        "frames_checksum": zlib.crc32(json.dumps(frames).encode()),
        "converged": not failed,
        "structures": len(answers),
        "failed": failed,
        "method": settings.method.name,
        "settings": settings.with_keys({"system.structure": brief}).as_json(),
        "seconds": sum(answer.seconds for answer in answers),
        "warnings": _warnings(answers),
    }
    return Contents(variables, facts)


def _warnings(answers: Sequence[Answer]) -> list[str]:
    """The most frequent warnings, each as its first frame had it."""
    alike: defaultdict[str, list[tuple[int, str]]] = defaultdict(list)
    for answer in answers:
        for note in answer.warnings:
            alike[gist(note)].append((answer.index, note))
    notes = []
    for (index, note), *others in sorted(alike.values(), key=len, reverse=True)[:_MOST_LISTED]:
        more = f" and {len(others):,} more" if others else ""
        notes.append(f"frame {index}{more}: {note}")
    return notes
