"""What can be known of an MPI job without loading MPI."""

import os
import sys
from typing import NoReturn

from stdask.errors import InputError

SERVICE_RANKS = 2
"""One rank is Dask's scheduler and one drives the loop. The others are workers."""
MPI_MODULES = ("mpi4py", "dask_mpi", "cryptography")


def launched_rank() -> int:
    return number_in("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")


def launched_size() -> int:
    return number_in("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS") or 1


def slurm_plugin(vendor: str) -> str:
    """The value of `srun --mpi` for an MPI library. Open MPI 5 has dropped PMI-2."""
    return "pmix" if vendor == "Open MPI" else "pmi2"


def refuse(fault: str, rank: int) -> NoReturn:
    """Raise on rank 0. Other ranks exit with 0, or the launcher would kill rank 0 unheard."""
    if rank:
        sys.exit(0)
    raise InputError(fault)


def number_in(*names: str) -> int:
    """The first whole number that one of these environment variables holds, or else 0."""
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), 0)
