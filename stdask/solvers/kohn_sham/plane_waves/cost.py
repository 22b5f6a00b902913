"""The time and memory of an iteration in plane waves, from counts of bands and plane waves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from stdask.input.basis import SIZES
from stdask.orbitals.kpoints import is_real
from stdask.orbitals.occupations import Smearing
from stdask.solvers.cost import PassCost
from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.cuts.geometry import Cut
from stdask.solvers.kohn_sham.filling import band_count, particle_count
from stdask.solvers.kohn_sham.hot import excited_bands
from stdask.solvers.kohn_sham.method import KohnSham
from stdask.solvers.kohn_sham.plane_waves.waves import typical_count
from stdask.solvers.kohn_sham.timing import TIMING

# The passes that are typical at the default tolerance.
_PASSES, _PASSES_WITH_PROJECTORS = 6, 9
# A task holds so many copies of its orbitals: the old ones, corrections, images and blocks of each.
_COPIES = 4.5


@dataclass(frozen=True)
class TaskSize:
    """The numbers of bands and plane waves of one box at one k-point, which set a task's cost."""

    bands: float
    waves: float
    real: bool
    has_projectors: bool

    @classmethod
    def of(
        cls, fermions: Fermions, cutoff: float, smearing: Smearing, points: float, real: bool
    ) -> "TaskSize":
        """The size for a box of so many grid points, if the particles are spread evenly."""
        grid, species = fermions.grid, fermions.ions.species if fermions.ions else ()
        share = points / grid.size
        waves = typical_count(share * grid.volume, cutoff, grid.dimension)
        bands: float = band_count(share * particle_count(fermions))
        if fermions.ions and smearing.is_hot:
            bands = min(bands + share * excited_bands(fermions, smearing.width), waves)
        return cls(bands, waves, real, any(element.projectors for element in species))

    @property
    def seconds(self) -> float:
        transforms = TIMING["band_wave"] * (TIMING["with_projectors"] if self.has_projectors else 1)
        products = TIMING["band_pair_wave"] * self.bands
        per_wave = transforms / 2 + products / 4 if self.real else transforms + products
        return TIMING["task"] + self.bands * self.waves * per_wave

    @property
    def orbital_bytes(self) -> float:
        return self.bands * self.waves * (4 if self.real else 8)

    def kept_bytes(self, tasks: int) -> float:
        """The bytes of two iterations' orbitals, for the last ones live until the next are done."""
        return 2 * tasks * self.orbital_bytes

    @property
    def working_bytes(self) -> float:
        return _COPIES * self.orbital_bytes + 100 * self.bands**2 + 1000 * self.waves


def task_sizes(
    fermions: Fermions, cutoff: float, smearing: Smearing, cuts: Sequence[Cut], real: bool
) -> tuple[TaskSize, TaskSize]:
    """The sizes of a box that takes the mean time, and of the largest box."""
    mean = math.prod(math.sqrt(np.mean(np.square(cut.lengths))) for cut in cuts)
    largest = math.prod(max(cut.lengths) for cut in cuts)
    size = partial(TaskSize.of, fermions, cutoff, smearing, real=real)
    return size(mean), size(largest)


def plane_wave_cost(method: KohnSham, fermions: Fermions, cores: int, threads: int) -> PassCost:
    kpoints, cuts = method.distinct_kpoints, method.cuts
    are_real = all(map(is_real, kpoints))
    size, largest = task_sizes(fermions, method.cutoff, method.smearing, cuts, are_real)
    tasks = math.prod(method.counts) * len(kpoints) * (1 + fermions.spin)
    return PassCost(
        tasks=tasks,
        team=max(1, min(threads, cores // tasks)),
        window_points=math.prod(max(cut.lengths) for cut in cuts),
        halo_overhead=math.prod(sum(cut.lengths) for cut in cuts) / fermions.grid.size - 1,
        iterations=_PASSES_WITH_PROJECTORS if size.has_projectors else _PASSES,
        task_seconds=size.seconds,
        task_bytes=largest.working_bytes,
        kept_bytes=size.kept_bytes(tasks),
        smaller="a smaller method.fragment, method.halo or method.cutoff",
        cheaper_basis=SIZES[0] if method.species and not method.smearing.is_hot else None,
    )
