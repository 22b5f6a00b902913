"""What a UPF or ABINIT file tabulates on its radial mesh, and the Species that this makes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.pseudopotentials import radial
from stdask.pseudopotentials.formats import mesh as meshes
from stdask.pseudopotentials.species import Projector, RadialFunction, Species

_HIGHEST_ANGULAR_MOMENTUM = 3
# Below these, r β(r) counts as zero, as a share of its peak, and so does a core density, per bohr³.
_NEGLIGIBLE_PROJECTOR, _NEGLIGIBLE_CORE = 1e-6, 1e-8
# In bohr: an atom's density ends at this radius at most, and fades out over this width.
_ATOM_RADIUS, _ATOM_FADE = 8.0, 2.0
# The fade is centred where only so many electrons lie farther out.
_ATOM_REST = 0.01
# Beyond the end of its mesh, an atom's density falls by at least so many e-folds per bohr.
_SLOWEST_DECAY = 0.5


@dataclass(frozen=True, eq=False)
class ProjectorChannel:
    """The nonlocal part Σ_ij |β_i⟩ D_ij ⟨β_j| of one angular momentum."""

    angular_momentum: int
    strengths: Array
    """The matrix D, in hartree."""
    functions: Array
    """r β_i(r), one in each row."""


@dataclass(frozen=True, eq=False)
class RadialData:
    """Functions at the radii `mesh`, in hartree and bohr. Densities are per volume."""

    mesh: Array
    potential: Array
    channels: Sequence[ProjectorChannel] = ()
    core_density: Array | None = None
    atomic_density: Array | None = None

    def species(
        self, symbol: str, valence: float, source: str, functional: str | None, cutoff: float | None
    ) -> Species:
        mesh = self.mesh
        meshes.check(mesh, self.potential)
        projectors = tuple(beta for channel in self.channels for beta in _projectors(mesh, channel))
        if projectors:
            table = meshes.exact_table(mesh, self.potential, valence)
        else:
            table = meshes.short_table(mesh, self.potential, valence, source)
        core = None if self.core_density is None else _core(mesh, self.core_density)
        atom = None if self.atomic_density is None else _atom(mesh, self.atomic_density, valence)
        return Species(symbol, valence, *table, source, functional, projectors, core, atom, cutoff)


def _projectors(mesh: Array, channel: ProjectorChannel) -> list[Projector]:
    """The channel's projectors that act, combined so that D is diagonal."""
    matrix, functions = channel.strengths, channel.functions
    if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise InputError("is damaged: the matrix D of its projectors is not symmetric")
    strengths = np.diag(matrix)
    if np.any(matrix != np.diag(strengths)):
        strengths, rotation = np.linalg.eigh(matrix)
        functions = rotation.T @ functions
    return [
        Projector(channel.angular_momentum, float(strength), _beta(mesh, function, channel))
        for strength, function in zip(strengths, functions, strict=True)
        if strength and function.any()
    ]


def _beta(mesh: Array, function: Array, channel: ProjectorChannel) -> RadialFunction:
    if not 0 <= channel.angular_momentum <= _HIGHEST_ANGULAR_MOMENTUM:
        raise InputError(
            f"has a projector with l = {channel.angular_momentum}; only s, p, d and f are applied"
        )
    end = _range(mesh, function, _NEGLIGIBLE_PROJECTOR * np.abs(function).max())
    beta = meshes.resample(mesh, function / np.where(mesh > 0, mesh, 1), end)
    if channel.angular_momentum:
        beta.values[0] = 0.0
    return beta


def _core(mesh: Array, density: Array) -> RadialFunction | None:
    if not density.any():
        return None
    return meshes.resample(mesh, density, _range(mesh, density, _NEGLIGIBLE_CORE))


def _range(mesh: Array, values: Array, negligible: float) -> float:
    """The radius from which on the values have vanished."""
    last = int(np.flatnonzero(np.abs(values) > negligible).max(initial=0))
    return float(np.clip(mesh[min(last + 1, len(mesh) - 1)], 0.1, meshes.USUAL_RANGE))


def _atom(mesh: Array, density: Array, valence: float) -> RadialFunction | None:
    """The file's atomic density, shortened and made neutral; None if it is only a placeholder."""
    given = np.maximum(meshes.resample(mesh, density, min(mesh[-1], _ATOM_RADIUS)).values, 0)
    radii = meshes.even_radii(_ATOM_RADIUS)
    # Many meshes end inside the atom, whose density goes on falling exponentially.
    before, last = given[-11], given[-1]
    decay = np.log(before / last) / radii[10] if before > last > 0 else 0.0
    tail = last * np.exp(-max(decay, _SLOWEST_DECAY) * radii[1 : len(radii) - len(given) + 1])
    values = np.append(given, tail)

    shells = 4 * np.pi * radial.STEP * radii**2
    enclosed = np.cumsum(shells * values)
    if not 0.5 * valence < enclosed[-1] < 1.1 * valence:
        return None
    bulk = radii[np.searchsorted(enclosed, enclosed[-1] - _ATOM_REST)]
    end = min(bulk + _ATOM_FADE / 2, _ATOM_RADIUS)
    values *= radial.smooth_step((radii - end) / _ATOM_FADE + 1)
    # What is missing belongs to the outer electrons, not to a semicore shell.
    outer = values * radii**2
    values += max(valence - shells @ values, 0) * outer / (shells @ outer)
    values *= valence / (shells @ values)
    size = len(meshes.even_radii(end))
    return RadialFunction(radii[:size], values[:size])
