"""What a Kohn–Sham pass takes, from counts of bands, plane waves and mesh points."""

from dataclasses import dataclass

from stdask.solvers.interface import Fermions
from stdask.solvers.kohn_sham.filling import band_count, particle_count
from stdask.solvers.kohn_sham.plane_waves.waves import typical_count

# Seconds of one core for a pass: for each task, each band and wave, and each two bands and wave.
_TASK, _BAND_WAVE, _BAND_PAIR_WAVE = 6e-3, 4e-7, 4e-10
_WITH_PROJECTORS = 3.0
# A task holds the old orbitals, their corrections and their images, and blocks of each.
_COPIES = 4.5


@dataclass(frozen=True)
class TaskSize:
    """The orbitals of one box at one k-point."""

    bands: float
    waves: float
    real: bool
    has_projectors: bool

    @classmethod
    def of(cls, fermions: Fermions, cutoff: float, share: float, real: bool) -> "TaskSize":
        """For a box that is this `share` of the grid."""
        grid, species = fermions.grid, fermions.ions.species if fermions.ions else ()
        waves = typical_count(share * grid.volume, cutoff, grid.dimension)
        bands = band_count(share * particle_count(fermions))
        return cls(bands, waves, real, any(one.projectors for one in species))

    @property
    def seconds(self) -> float:
        transforms = _BAND_WAVE * (_WITH_PROJECTORS if self.has_projectors else 1)
        products = _BAND_PAIR_WAVE * self.bands
        per_wave = transforms / 2 + products / 4 if self.real else transforms + products
        return _TASK + self.bands * self.waves * per_wave

    @property
    def orbital_bytes(self) -> float:
        return self.bands * self.waves * (4 if self.real else 8)

    def kept_bytes(self, tasks: int) -> float:
        """The last pass's orbitals live until the next is done."""
        return 2 * tasks * self.orbital_bytes

    @property
    def working_bytes(self) -> float:
        return _COPIES * self.orbital_bytes + 100 * self.bands**2 + 1000 * self.waves
