"""How many cores a job can put to use."""

from collections.abc import Callable

from stdask.parallel.resources import Cores

NODE_CORES = 64
"""The cores of a common node."""
_RANK_THREADS = 16
_MOST_CORES = 1 << 17
# Twice the cores are wasted unless they are this many times as fast.
_LEAST_GAIN = 1.3
# The search ends after this many wasted doublings. One alone may only share the work unevenly.
_PATIENCE = 2
# A job of so few seconds gains nothing from more cores, which would take longer to start.
_SHORT_SECONDS = 30.0


def useful_times(seconds_on: Callable[[Cores], float]) -> dict[int, float]:
    """A job's seconds by the number of cores, which doubles for as long as that pays."""
    times = {1: seconds_on(Cores(1))}
    count, useful = 2, 1
    while count <= min(_MOST_CORES, useful << _PATIENCE) and times[useful] > _SHORT_SECONDS:
        cores = Cores(count, count)
        if count > NODE_CORES:
            cores = Cores(count, _RANK_THREADS, mpi=True, nodes=count // NODE_CORES)
        seconds, doublings = seconds_on(cores), (count // useful).bit_length() - 1
        if _LEAST_GAIN**doublings * seconds <= times[useful]:
            times[count], useful = seconds, count
        count *= 2
    return times
