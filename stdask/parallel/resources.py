"""The cores, memory and open files that this process may use, and the memory that it has used."""

import ctypes
import math
import os
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

_MEBIBYTE = 1 << 20
# The rest of a process's memory is for the tasks that are running, and for fragmentation.
_SHARE_FOR_BLOCKS = 0.55
_LIBRARIES = 150 * _MEBIBYTE
# Where the hard limit is "unlimited", Linux and macOS still refuse more than these.
_MOST_FILES = (1 << 20, 10240)
_M_MMAP_THRESHOLD, _M_ARENA_MAX = -3, -8
_THREADS_PER_HEAP = 4
# More threads than this would wait for each other, and for the memory, on one block.
_MOST_THREADS = 16


@dataclass(frozen=True)
class Cores:
    """The workers that a layout is to suit."""

    count: int
    threads: int = 1
    """How many of them share a process."""
    memory: int | None = None
    """Of all together."""
    mpi: bool = False
    """Whether each worker schedules its own chunks."""
    nodes: int = 1

    @property
    def workers(self) -> int:
        return max(1, self.count // self.threads)

    @property
    def team(self) -> int:
        """How many threads share one block."""
        return self.threads // math.ceil(self.threads / _MOST_THREADS)

    @property
    def teams(self) -> "Cores":
        """The same workers, with each team as one core."""
        each = self.threads // self.team
        return replace(self, count=self.workers * each, threads=each)


def shared_cores() -> int:
    """The cores that this process may run on, which others of its job may share."""
    from dask.system import cpu_count  # the least of the affinity mask and the cgroup's quota

    return min(cpu_count(), _slurm("CPUS_ON_NODE") or sys.maxsize)


def allowed_cores() -> int:
    return min(shared_cores(), _slurm("CPUS_PER_TASK") or sys.maxsize)


def allowed_memory() -> int:
    """The bytes that the machine, the cgroup, `ulimit` and Slurm grant the job on this node."""
    limits = [
        psutil.virtual_memory().total,
        *cgroup_memory_limits(),
        resource.getrlimit(resource.RLIMIT_AS)[0],
        _slurm("MEM_PER_NODE") * _MEBIBYTE,
        _slurm("MEM_PER_CPU") * _MEBIBYTE * (_slurm("CPUS_ON_NODE") or allowed_cores()),
    ]
    return min(limit for limit in limits if limit > 0)


def cgroup_memory_limits(root: Path = Path("/")) -> Iterator[int]:
    """The limits of this process's cgroup and of those above it, where Slurm sets the job's."""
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

    Each connection to a worker is one, and the usual soft limit is 1024.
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
    """How many bytes of blocks a process with so much memory holds before it spills to disk."""
    return max(int(_SHARE_FOR_BLOCKS * memory) - _LIBRARIES, memory // 20)


def return_freed_arrays() -> None:
    """Have glibc give back each freed array, at some cost in time.

    By itself it keeps those of up to 32 MiB, apart for each thread; see mallopt(3).
    """
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _MEBIBYTE)
    trim_heap()


def trim_heap() -> None:
    """Have glibc give back the gaps that freed arrays have left so far."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


def share_heaps(threads: int) -> None:
    """Let several threads reuse each other's freed arrays. It must come before they start."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, -(-threads // _THREADS_PER_HEAP))


def peak_memory() -> int:
    """The most bytes that this process has had resident."""
    # On Linux, `getrusage` would count the parent's memory from before the exec.
    with suppress(OSError, IndexError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _slurm(name: str) -> int:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0
