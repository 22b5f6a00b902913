"""On PYTHONPATH, this makes a dynamics or a batch list what it finishes, and wait for a signal.

Each step or frame gets a line in INPUT.done. Before a requeue, the job waits at the fourth line.
"""

import gc
import os
import signal
import sys
import time
from pathlib import Path


def note(numbers):
    done = Path(next(word for word in sys.argv if word.endswith(".toml"))).with_suffix(".done")
    with done.open("a") as file:
        file.writelines(f"{number}\n" for number in numbers)
    if len(done.read_text().split()) >= 4 and "SLURM_RESTART_COUNT" not in os.environ:
        await_signal(done.with_suffix(".waiting"))


def await_signal(mark):
    if mark.exists():
        return
    received, handler = [], signal.getsignal(signal.SIGUSR1)
    signal.signal(signal.SIGUSR1, lambda *arguments: received.append(arguments))
    mark.touch()
    while not received:
        time.sleep(0.05)
    signal.signal(signal.SIGUSR1, handler)
    handler(*received[0])


if {"md", "batch"} & {*sys.orig_argv}:
    gc.disable()  # as the command does while it imports
if "md" in sys.orig_argv:
    from stdask.cli.md_report import DynamicsReport

    DynamicsReport.stepped = lambda _, number, step: note([number])
if "batch" in sys.orig_argv:
    from stdask.cli.batch_report import BatchReport

    BatchReport.answered = lambda _, answers, *counts: note(answer.index for answer in answers)
