"""The rows of `stdask info` that all studies of many structures have."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stdask.cli import eos_rows, neb_rows, phonons_rows
from stdask.cli.rows import method_row, process_row, version_rows
from stdask.cli.terminal import Rows
from stdask.words import counted, duration

OUTCOME_ROWS = {
    "neb": neb_rows.outcome_rows,
    "phonons": phonons_rows.outcome_rows,
    "eos": eos_rows.outcome_rows,
}
"""By job, the function that gives the rows on what a comparison has found. The state is first."""


def info_rows(facts: Mapping[str, Any], path: Path) -> Rows:
    """The rows on a comparison, finished or not."""
    if "updated" in facts:
        return progress_rows(facts)
    state, *outcome = OUTCOME_ROWS[facts["job"]](facts, path)
    setup = [*map(tuple, facts["summary"]), method_row(facts["settings"]["method"])]
    return [state, *setup, *outcome, *closing_rows(facts)]


def progress_rows(facts: Mapping[str, Any]) -> Rows:
    """The rows on a study that is going on or has stopped."""
    state = facts["state"]
    if "wanted" in facts:
        state += f", after {facts['done']:,} of {counted(facts['wanted'], 'structure')}"
        if facts.get("round"):
            state += f" in round {facts['round']}, with {facts['saved']:,} saved in all"
    state += f"; {facts['failed']:,} failed" if facts["failed"] else ""
    rows = [("state", state), process_row(facts)]
    if "remark" in facts:
        rows += [("latest", facts["remark"].strip())]
    if facts["earlier_result"]:
        rows += [("note", "the store still holds the result of an earlier run")]
    if facts["state"] != "running":
        rows += [("next", "continue with --resume")]
    return rows


def closing_rows(facts: Mapping[str, Any]) -> Rows:
    """The rows on a finished study's cost, version and warnings."""
    structures, cores = counted(facts["structures"], "structure"), counted(facts["cores"], "core")
    return [
        ("cost", f"{duration(facts['seconds'])} in sum for {structures}, shared among {cores}"),
        *version_rows(facts),
    ]
