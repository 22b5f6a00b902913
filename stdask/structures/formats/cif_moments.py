"""The magnetic moments of a CIF's sites, as the magCIF dictionary defines them."""

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.structures.formats.cif_tags import CifBlock
from stdask.structures.reading import from_angles

_MOMENT = "_atom_site_moment_"


def site_moments(block: CifBlock, labels: list[str], cell: Array | None) -> Array | None:
    """Cartesian vectors in Bohr magnetons, or None if the file has none."""
    if not (owners := block.column(f"{_MOMENT}label")):
        return None
    if unknown := sorted(set(owners) - set(labels)):
        raise InputError(f"has a magnetic moment for {unknown[0]!r}, but no such site")
    by_label = dict(zip(owners, _vectors(block, cell), strict=True))
    return np.array([by_label.get(label, np.zeros(3)) for label in labels])


def has_magnetic_operations(block: CifBlock) -> bool:
    """Whether there are magnetic operations beside the identity, which may turn moments over."""
    tags = (tag for tag in block if "symop_magn" in tag and tag.endswith("xyz"))
    return any(len(block[tag]) > 1 for tag in tags)


def _vectors(block: CifBlock, cell: Array | None) -> Array:
    def columns(*names: str) -> Array | None:
        tags = [_MOMENT + name for name in names]
        if not all(tag in block for tag in tags):
            return None
        return np.column_stack([block.numbers(tag, default=0) for tag in tags])

    if (along_axes := columns(*(f"crystalaxis_{x}" for x in "xyz"))) is not None:
        axes = np.eye(3) if cell is None else cell
        return along_axes @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))
    if (cartesian := columns(*(f"cartn_{x}" for x in "xyz"))) is not None:
        return cartesian
    spherical = columns(*(f"spherical_{x}" for x in ("modulus", "polar", "azimuthal")))
    if spherical is None:
        raise InputError(f"has {_MOMENT}label, but not all of {_MOMENT}crystalaxis_x, y and z")
    return from_angles(*spherical.T)
