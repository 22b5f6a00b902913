"""The `stdask` command for `mpiexec`, which writes down how each rank's threads call MPI."""

import atexit
import json
import os
import sys
import threading
import time
from collections import Counter
from pathlib import Path

from stdask.cli.app import main
from stdask.parallel import mpi

FOLDER = Path(sys.argv.pop(1))
calls, inside, overlaps = Counter(), [], set()


def watch(cls, *names):
    """Each call lingers, so that another thread has time to enter."""

    def watched(name, method):
        def call(*arguments, **options):
            entry = (threading.get_ident(), name)
            calls[name] += 1
            inside.append(entry)
            try:
                time.sleep(0.002)
                overlaps.update(f"{name}, {other}" for by, other in [*inside] if by != entry[0])
                return method(*arguments, **options)
            finally:
                inside.remove(entry)

        return call

    for name in names:
        setattr(cls, name, watched(name, getattr(cls, name)))


def report():
    findings = {"level": level, "calls": calls, "overlaps": sorted(overlaps)}
    (FOLDER / f"{os.getpid()}.json").write_text(json.dumps(findings))


def watched_world(load=mpi._world):
    """MPI is loaded by stdask, which so chooses its level of thread support."""
    global level
    world = load()
    from mpi4py import MPI
    from mpi4py.util import pkl5

    class World(MPI.Intracomm):
        pass

    names = {MPI.THREAD_SERIALIZED: "serialized", MPI.THREAD_MULTIPLE: "multiple"}
    level = names[MPI.Query_thread()]
    watch(World, "allgather", "bcast", "Barrier", "Split", "Iprobe", "Get_rank")
    watch(pkl5.Intracomm, "isend", "improbe", "allreduce")
    watch(pkl5.Message, "irecv")
    watch(pkl5.Request, "test")
    atexit.register(report)
    return World(world)


mpi._world, mpi._POLL_SECONDS = watched_world, 0.003
main()
