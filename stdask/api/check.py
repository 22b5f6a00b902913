"""`stdask.check`."""

from typing import TYPE_CHECKING

from stdask.api.executor import executor_for
from stdask.api.result import Result, source_of
from stdask.error_bar.estimate import Estimate, estimate
from stdask.errors import InputError
from stdask.input.values import show
from stdask.job.stored import StoredResult

if TYPE_CHECKING:
    from distributed import Client


def check(
    result: Result, *, fragments: int | None = None, client: "Client | None" = None
) -> Estimate:
    """Estimate how far a result is from Kohn–Sham in plane waves, by solving a few fragments.

    Args:
        result: The path of a result, or what `stdask.run` has returned.
        fragments: How many fragments to sample. The sampling error falls as 1/√fragments.
        client: The Dask cluster to work on. Without it the work is done in this process.
    """
    if fragments is not None and (not hasattr(fragments, "__index__") or fragments < 1):
        raise InputError(f"fragments must be a whole number of at least 1, not {show(fragments)}")
    return estimate(StoredResult.of(source_of(result)), fragments, executor_for(client))
