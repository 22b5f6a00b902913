"""On PYTHONPATH, this gives a run or a relaxation a pass that lasts while the file $HOLD exists.

The pass follows the line of iteration 2, when the state after iteration 1 is the last whole one.
"""

import gc
import os
import sys
import time
from pathlib import Path


def wait(hold):
    from stdask.parallel import cancel

    hold.with_suffix(".reached").touch()
    while hold.exists():
        cancel.check()
        time.sleep(0.05)


def install(hold, report):
    from stdask.parallel.lazy import Lazy

    started, iterated = report.started, report.iterated

    def remember_executor(self, setup, layout, executor):
        started(self, setup, layout, executor)
        self.executor = executor

    def then_wait(self, number, record):
        iterated(self, number, record)
        if number == 2 and hold.exists():
            self.executor.run(*(Lazy(wait, hold) for _ in range(2 * self.executor.cores)))

    report.started, report.iterated = remember_executor, then_wait


if {"run", "relax"} & {*sys.orig_argv}:
    gc.disable()  # as the command does while it imports
    from stdask.cli.relax_report import RelaxReport
    from stdask.cli.report import Report

    install(Path(os.environ["HOLD"]), Report if "run" in sys.orig_argv else RelaxReport)
