"""The check that a store is whole. Zarr itself would read a lost chunk as NaN or zero."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import google_crc32c
import zarr

from stdask.errors import InputError
from stdask.storage.files import CHUNKS
from stdask.storage.stores import AXES, folder_of

# A field above this size would make opening slow. `read_region` checks its chunks as they are used.
_LARGEST_CHECKED_FIELD_BYTES = 1 << 26
_CHECKSUM_BYTES = 4


def check_intact(group: Any) -> None:
    """Refuse a Zarr group in which any array has lost a chunk, or has one that has changed."""
    for fault in _faults(group):
        raise InputError(
            f"{folder_of(group)} is damaged: {fault}; "
            "restore it from a copy, or compute it again with --overwrite"
        )


def _faults(group: Any) -> Iterator[str]:
    try:
        members = sorted(group.members(max_depth=None))
    except Exception:  # Zarr's parser fails with every type of exception.
        yield "the zarr.json of an array cannot be read"
        return
    for name, member in members:
        if isinstance(member, zarr.Array):
            yield from _chunk_faults(name, member)


def _chunk_faults(name: str, array: Any) -> Iterator[str]:
    is_field = set(array.metadata.dimension_names or ()) <= set(AXES)
    is_read = not is_field or array.nbytes <= _LARGEST_CHECKED_FIELD_BYTES
    has_checksums = any(isinstance(codec, zarr.codecs.Crc32cCodec) for codec in array.compressors)
    for index in product(*map(range, array.cdata_shape)):
        chunk = Path(CHUNKS, *map(str, index))
        if not (file := folder_of(array) / chunk).is_file():
            yield f"the chunk {name}/{chunk} is missing"
        elif is_read and has_checksums and not _fits_its_checksum(file.read_bytes()):
            yield f"the chunk {name}/{chunk} does not fit its checksum"


def _fits_its_checksum(chunk: bytes) -> bool:
    checksum = google_crc32c.value(chunk[:-_CHECKSUM_BYTES])
    return chunk[-_CHECKSUM_BYTES:] == checksum.to_bytes(_CHECKSUM_BYTES, "little")
