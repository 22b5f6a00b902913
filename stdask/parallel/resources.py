"""The cores, memory and open files that this process may use, and the memory that it has used."""

import ctypes
import math
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

from stdask.parallel.ranks import number_in

_MEBIBYTE = 1 << 20
# The share of a process's memory for kept blocks. Running tasks and fragmentation take the rest.
_SHARE_FOR_BLOCKS = 0.55
_LIBRARIES = 150 * _MEBIBYTE  # set aside for Python and its loaded libraries
# The most open files that Linux and macOS grant, even where the hard limit is "unlimited".
_MOST_FILES = (1 << 20, 10240)
_M_MMAP_THRESHOLD, _M_ARENA_MAX = -3, -8  # parameters of mallopt(3), from glibc's malloc.h
_THREADS_PER_HEAP = 4  # fewer heaps hoard less freed memory, but threads queue for their locks
# The most threads that share a block. More would wait for each other, and for the memory.
_MOST_THREADS = 16


@dataclass(frozen=True)
class Cores:
    """The cores and the memory of a job's workers, for which a layout is chosen."""

    count: int
    threads: int = 1
    """How many cores share a process."""
    memory: int | None = None
    """The bytes that all workers together may use, if there is a limit."""
    mpi: bool = False
    """Whether the job runs under MPI, where each worker schedules its own chunks."""
    nodes: int = 1

    @property
    def workers(self) -> int:
        return max(1, self.count // self.threads)

    @property
    def team(self) -> int:
        """How many threads work together on one block of a field."""
        return self.threads // math.ceil(self.threads / _MOST_THREADS)

    @property
    def teams(self) -> "Cores":
        """The same workers, with each team of threads counted as one core."""
        each = self.threads // self.team
        return replace(self, count=self.workers * each, threads=each)


def shared_cores() -> int:
    """The cores that this process may run on, which others of its job may share."""
    from dask.system import cpu_count  # the least of the affinity mask and the cgroup's quota

    return min(cpu_count(), number_in("SLURM_CPUS_ON_NODE") or sys.maxsize)


def allowed_cores() -> int:
    return min(shared_cores(), number_in("SLURM_CPUS_PER_TASK") or sys.maxsize)


def allowed_memory() -> int:
    """The bytes that the machine, the cgroup, `ulimit` and Slurm grant the job on this node."""
    node_cores = number_in("SLURM_CPUS_ON_NODE") or allowed_cores()
    limits = [
        psutil.virtual_memory().total,
        *cgroup_memory_limits(),
        resource.getrlimit(resource.RLIMIT_AS)[0],
        number_in("SLURM_MEM_PER_NODE") * _MEBIBYTE,
        number_in("SLURM_MEM_PER_CPU") * _MEBIBYTE * node_cores,
    ]
    return min(limit for limit in limits if limit > 0)


def cgroup_memory_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's cgroup and its parents, one of which is a Slurm job's."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    files = {"": ("memory.max", "memory.high"), "memory": ("memory.limit_in_bytes",)}
    for membership in memberships:
        _, controller, path = membership.split(":", 2)
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            for name in files.get(controller, ()):
                with suppress(OSError, ValueError):  # absent, or "max"
                    yield int((root / "sys/fs/cgroup" / controller / folder / name).read_text())


def raise_file_limit() -> int:
    """Allow as many open files as the system grants, and return that number.

    Each connection to a worker counts as a file, and the usual soft limit is 1024.
    """
    soft, hard = (
        sys.maxsize if limit == resource.RLIM_INFINITY else limit
        for limit in resource.getrlimit(resource.RLIMIT_NOFILE)
    )
    for wanted in (min(hard, most) for most in _MOST_FILES):
        if wanted <= soft:
            break
        with suppress(ValueError, OSError):
            kept = resource.RLIM_INFINITY if hard == sys.maxsize else hard
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, kept))
            return wanted
    return soft


def room_for_blocks(memory: int) -> int:
    """How many bytes of blocks a process of `memory` bytes holds before it spills to disk."""
    return max(int(_SHARE_FOR_BLOCKS * memory) - _LIBRARIES, memory // 20)


def return_freed_arrays() -> None:
    """Have glibc give back each freed array, at some cost in time.

    By default glibc keeps freed arrays of up to 32 MiB, separately for each thread; see mallopt(3).
    """
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _MEBIBYTE)
    trim_heap()


def trim_heap() -> None:
    """Have glibc give back the gaps that freed arrays have left so far."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


def share_heaps(threads: int) -> None:
    """Let several threads reuse each other's freed arrays. Call this before they start."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, -(-threads // _THREADS_PER_HEAP))


def peak_memory() -> int:
    """The most bytes that this process has had resident."""
    # On Linux, `getrusage` would count the parent's memory from before the exec.
    with suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
