"""What `info` and `export` know of any study of many structures, finished or not."""

from collections.abc import Iterator
from typing import Any

from stdask.storage.answer_log import AnswerLog, stored_answers
from stdask.storage.answers import Answer
from stdask.storage.output import Output
from stdask.storage.progress import read_progress
from stdask.storage.result import open_any
from stdask.view.interface import View


class StudyView(View):
    """The view of a study's progress while it is unfinished, and else of its result."""

    def facts(self) -> dict[str, Any]:
        """The progress, which has the key "updated", or else the result's attributes."""
        if progress := read_progress(self.path):
            return progress | {"converged": False, "earlier_result": Output(self.path).exists()}
        facts = open_any(self.path).attrs
        return {"state": "converged" if facts["converged"] else "unconverged", **facts}

    def answers(self) -> Iterator[Answer]:
        """All structures that have been solved so far, by round and index."""
        log = AnswerLog.at(Output(self.path).work) if read_progress(self.path) else None
        answers = stored_answers(open_any(self.path)) if log is None else log
        return (answer for answer in answers if answer.round >= 0)
