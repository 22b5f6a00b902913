"""The rows of `stdask info` on a batch."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stdask.cli.study_rows import closing_rows, progress_rows
from stdask.cli.terminal import Rows
from stdask.words import counted

MOST_FAILURES_SHOWN = 10


def info_rows(facts: Mapping[str, Any], path: Path) -> Rows:
    if "updated" in facts:
        return [*progress_rows(facts), *failure_rows(facts)]
    rows = [("state", outcome(facts)), ("method", facts["method"])]
    return [*rows, *failure_rows(facts), *closing_rows(facts)]


def outcome(facts: Mapping[str, Any]) -> str:
    total, failed = facts["structures"], facts["failed"]
    if not failed:
        return f"{counted(total, 'frame')} converged"
    return f"{total - failed:,} of {counted(total, 'frame')} converged, and {failed:,} FAILED"


def failure_rows(facts: Mapping[str, Any]) -> Rows:
    shown = facts["failures"][:MOST_FAILURES_SHOWN]
    rows = [("failed", "frame {frame} ({source}): {fault}".format(**failure)) for failure in shown]
    if more := len(facts["failures"]) - len(shown):
        rows.append(("", f"and {more:,} more, which `stdask info --json` lists"))
    return rows
