"""The result store, format 1: a Zarr group that plain xarray opens."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from zarr.storage import LocalStore

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.parallel.executor import Executor
from stdask.parallel.field import Field
from stdask.storage.damage import check_intact
from stdask.storage.stores import Variable, store_variables
from stdask.system.boundary import PARTLY_OPEN
from stdask.system.grid import Grid

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
RESTART = "restart"
"""The subgroup with what a later run needs to take up exactly where this one ended."""
INPUT_OFFSET = "input_offset"
"""The array in `RESTART` with what the loop's next input would add to the stored density."""
INPUT_PHYSICS = "input_physics"
"""The attribute with `physics` of a relaxation's input, as "physics" is that of its last step."""
REVISIONS = "revisions"
"""The attribute, of a result and of a checkpoint, with the defaults that the run has changed."""
CHOICES = "choices"
"""The attribute, of a result and of a checkpoint, with all that the defaults chose."""
SOLVER_STATE = "tuning"
"""The attribute, of `RESTART` and of a checkpoint, that holds a solver's state."""
JOB = "job"
"""The attribute of a result, and the key of a progress file, that names the kind of job."""
CONTENT = "content"
"""The attribute of a store that was made from a result: "bands", "dos" or "orbitals"."""


@dataclass(frozen=True, eq=False)
class Contents:
    """What a Zarr group is to hold."""

    variables: Mapping[str, Variable]
    attributes: Mapping[str, Any]

    def __or__(self, other: "Contents") -> "Contents":
        return Contents(
            {**self.variables, **other.variables}, {**self.attributes, **other.attributes}
        )


def write_arrays(path: Path, result: Contents, restart: Contents, executor: Executor) -> None:
    """Begin a new store. It is no result until `seal` has added the attributes."""
    group = zarr.create_group(path, zarr_format=3)
    store_variables(group, result.variables, executor)
    subgroup = group.create_group(RESTART, attributes=dict(restart.attributes))
    store_variables(subgroup, restart.variables, executor)


def seal(path: Path, attributes: Mapping[str, Any]) -> None:
    zarr.open_group(path).update_attributes({**attributes, "format_version": FORMAT_VERSION})
    with warnings.catch_warnings():
        # xarray warns without consolidated metadata, and Zarr warns that it is no standard yet.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(path)


def in_memory(result: Contents, executor: Executor) -> "xarray.Dataset":
    import xarray

    def values(data: Array | Field) -> Array:
        return executor.run(data.gathered())[0] if isinstance(data, Field) else data

    variables = {
        name: (variable.dimensions, values(variable.data), variable.attributes)
        for name, variable in result.variables.items()
    }
    return xarray.Dataset(variables, attrs={**result.attributes, "format_version": FORMAT_VERSION})


def open_store(path: Path) -> Any:
    """The Zarr group of a result with fields, or an error that says why `path` is none."""
    group = open_any(path)
    require_fields(group, str(path))
    return group


def open_any(path: Path) -> Any:
    """The Zarr group of any job's result, or of a store made from one. Damage is refused."""
    group = open_unchecked(path)
    check_intact(group)
    return group


def open_unchecked(path: Path) -> Any:
    """The same group as `open_any` gives, not checked for damage. Only read its attributes."""
    if not path.exists():
        raise InputError(f"{path}: there is no such result")
    try:
        group = zarr.open_group(path.absolute(), mode="r", zarr_format=3)
    except Exception as error:  # Zarr's parser fails with every type of exception.
        if (path / "zarr.json").is_file():
            raise InputError(f"{path} is damaged: its zarr.json cannot be read") from error
        raise InputError(f"{path}: is not a stdask result") from error
    version = group.attrs.get("format_version")
    is_named = CONTENT in group.attrs or JOB in group.attrs
    if not isinstance(version, int) or not (is_named or "density" in group):
        raise InputError(f"{path}: is not a stdask result, or one that was never finished")
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: has format {version}, which needs a newer stdask")
    return group


def content_of(attributes: Mapping[str, Any]) -> str:
    return attributes.get(CONTENT, "result")


def input_physics(attributes: Mapping[str, Any]) -> dict[str, str]:
    """The `physics` of the input from which a result or a checkpoint came."""
    return attributes.get(INPUT_PHYSICS, attributes["physics"])


def require_result(attributes: Mapping[str, Any], name: str) -> None:
    if (content := content_of(attributes)) != "result":
        raise InputError(f"{name}: holds {content} for `stdask plot`; give the result of a run")


def require_fields(result: Any, name: str) -> None:
    """Refuse a Zarr group or a Dataset that does not hold one structure's density."""
    require_result(result.attrs, name)
    if "density" in result:
        return
    job = result.attrs.get(JOB)
    if not result.attrs.get("finished", True):
        raise InputError(f"{name}: has no density, for its `stdask {job}` has not finished")
    raise InputError(
        f"{name}: is the result of `stdask {job}`, which keeps no density; "
        "give the result of `stdask run` on one of its structures"
    )


def open_result(path: Path) -> "xarray.Dataset":
    import xarray

    require_result(open_any(path).attrs, str(path))
    # xarray would pass the path on as text, which Zarr reads as a URL and cuts at a "#".
    dataset = xarray.open_zarr(LocalStore(path, read_only=True))
    dataset.encoding["source"] = str(path)
    return dataset


def grid_of(store: Any) -> Grid:
    facts = store.attrs
    shape = tuple(facts.get("grid_shape") or store["density"].shape)
    pbc = (facts["boundary"] == "periodic",) * len(shape)
    if facts["boundary"] in PARTLY_OPEN:
        pbc = tuple(facts["pbc"])
    return Grid(np.array(facts["cell"]), shape, pbc, np.array(facts["origin"]))
