"""The rows of `stdask info` on a run or a relaxation, finished or not."""

from pathlib import Path
from typing import Any

from stdask.cli.relax_rows import relax_state, step_rows
from stdask.cli.rows import grid_rows, method_row, outcome_rows, process_row, version_rows
from stdask.cli.terminal import Rows
from stdask.job.diagnosis.advice import advice
from stdask.storage.result import grid_of, open_store
from stdask.words import counted, duration, in_bytes


def info_rows(facts: dict[str, Any], path: Path) -> Rows:
    return _result_rows(facts, path) if "energy" in facts else _progress_rows(facts)


def _result_rows(facts: dict[str, Any], path: Path) -> Rows:
    store, iterations = open_store(path), counted(facts["iterations"], "iteration")
    state = f"converged in {iterations}, to a residual of {facts['residual']:.1e}"
    if "steps" in facts:
        state = relax_state(facts)
    elif not facts["converged"]:
        state = f"NOT CONVERGED: {advice(facts, [step['residual'] for step in facts['history']])}"
    seconds = sum(facts["seconds"].values()) + sum(step["seconds"] for step in facts["history"])
    if steps := facts.get("step_history"):
        seconds = facts["seconds"]["io"] + sum(step["seconds"] for step in steps)
    cores, memory = counted(facts["cores"], "core"), in_bytes(facts["peak_memory"])
    return [
        ("state", state),
        *((name, text) for name, text in facts["summary"]),
        *grid_rows(grid_of(store)),
        method_row(facts["settings"]["method"]),
        *step_rows(facts),
        *outcome_rows(facts, store),
        ("cost", f"{duration(seconds)} on {cores}, {memory} of memory"),
        *version_rows(facts),
    ]


def _progress_rows(facts: dict[str, Any]) -> Rows:
    step = f" of step {len(facts['step_history'])}" if "step_history" in facts else ""
    rows = [
        ("state", f"{facts['state']}, after {counted(facts['iterations'], 'iteration')}{step}"),
        process_row(facts),
        *step_rows(facts),
    ]
    for last in facts["history"][-1:]:
        rows += [(name, f"{last[name]:.8f} Ha") for name in ("energy", "mu")]
        rows += [("residual", f"{last['residual']:.2e}")]
    rows += [("checkpoint", "saved" if facts["checkpoint"] else "none yet")]
    if facts["earlier_result"]:
        rows += [("note", "the store still holds the result of an earlier run")]
    if facts["state"] != "running":
        rows += [("next", "continue with --resume")]
    return rows
