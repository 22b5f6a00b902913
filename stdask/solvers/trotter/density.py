"""One density pass over a chunked potential, block by block.

It gives n(r) = 2⟨r|η(μ − H)|r⟩, eq. (5), and the energy E1 for which N = −∂E1/∂μ, eq. (2c).
"""

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stdask.arrays import Array, Region
from stdask.errors import InputError, RunError
from stdask.parallel.chunking import density_tasks
from stdask.parallel.executor import Advance, Runner
from stdask.parallel.field import Field, Own, Tiles
from stdask.parallel.halo import halo_windows, surround
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import Lazy
from stdask.parallel.tiles import Mosaic
from stdask.solvers.trotter.block import block_density
from stdask.solvers.trotter.block_plan import BlockPlan
from stdask.system.grid import Grid
from stdask.terms.spin import sum_and_difference


@dataclass(frozen=True, eq=False)
class Occupied:
    """The density and energy of independent particles that fill a potential up to `mu`."""

    density: Field
    ldos: Field
    """∂n/∂μ, the local density of states."""
    mu: float
    particles: float
    slope: float
    """The slope ∂N/∂μ of the particle number."""
    energy: float
    """The band energy E1 + μN: the sum of the occupied levels, less TS if there is smearing."""
    deviation: float
    """∫|n − n′|, where n′ is the density from the cruder companion weights."""
    halo_seconds: float
    """The seconds that a CPU core spent on putting chunks and halos together."""
    spin_density: Field | None = None
    spin_ldos: Field | None = None
    """m = n↑ − n↓ and ∂m/∂μ, if there is spin."""

    @classmethod
    def of_spins(cls, up: "Occupied", down: "Occupied") -> "Occupied":
        """Combine the spinless gases that fill V + B and V − B. Each counts half."""
        density, spin_density = sum_and_difference((up.density, down.density), 0.5)
        ldos, spin_ldos = sum_and_difference((up.ldos, down.ldos), 0.5)
        return cls(
            density,
            ldos,
            (up.mu + down.mu) / 2,
            (up.particles + down.particles) / 2,
            (up.slope + down.slope) / 2,
            (up.energy + down.energy) / 2,
            (up.deviation + down.deviation) / 2,
            up.halo_seconds + down.halo_seconds,
            spin_density,
            spin_ldos,
        )

    def emptied(self) -> "Occupied":
        """No particles, on the same grid and at the same μ: the empty spin of a polarised gas."""
        zero = self.density.map(np.zeros_like)
        return Occupied(zero, zero, self.mu, 0.0, 0.0, 0.0, 0.0, 0.0)

    def shifted_to(self, particles: float) -> "Occupied":
        """Move `mu` to a nearby particle number, to first order in n and second in the energy."""
        missing = particles - self.particles
        shift, spin = missing / self.slope, self.spin_density
        return replace(
            self,
            density=self.density.map(_add_multiple, shift, self.ldos),
            spin_density=spin.map(_add_multiple, shift, self.spin_ldos) if spin else None,
            mu=self.mu + shift,
            particles=particles,
            energy=self.energy + (self.mu + shift / 2) * missing,
        )


def density_pass(
    potential: Field,
    layout: Layout,
    grid: Grid,
    plan: BlockPlan | Lazy,
    depths: list[int],
    threads: int = 1,
    advance: Advance | None = None,
) -> Field:
    """A field that holds, for each chunk, the members of a `BlockDensity` and `halo_seconds`.

    `depths` are the halo's thickness in points. The halo is exchanged once, for all time nodes.
    """
    windows, whole = halo_windows(layout, grid, depths), Layout.whole(grid.shape)
    if len(layout) > 1 and tuple(map(min, windows.layout.chunks)) == grid.shape:
        potential = potential.regroup(whole)  # once, and not for every chunk
    tiles = Tiles(potential, potential.layout, windows)
    return Field(
        layout, _chunk_density, tiles, Own.REGION, depths, plan, threads, advance, team=threads
    )


def occupy(
    potential: Field, plan: BlockPlan, executor: Runner, advance: Advance | None = None
) -> Occupied:
    """Fill the potential up to `plan.mu`. The density is computed, and kept on the workers."""
    depths = plan.depths
    layout, threads = density_tasks(
        potential.layout, plan.grid, depths, executor.cores, executor.threads
    )
    chunks, report = len(layout), None
    if executor.in_process and advance:
        report = partial(_share, advance, 1 / chunks)
    result = density_pass(potential, layout, plan.grid, plan, depths, threads, report)
    density, ldos = (result[part].regroup(potential.layout) for part in (0, 1))
    totals, halo_seconds = executor.run(
        result[2].total(), result[3].total(), keep=[density, ldos], advance=advance
    )
    if not np.isfinite(totals).all():
        raise RunError("the density is not finite; check the potential and the grid")
    particles, slope, free_energy, deviation = map(float, totals)
    energy = free_energy + plan.mu * particles
    halo_seconds /= min(chunks, executor.cores // threads)
    return Occupied(density, ldos, plan.mu, particles, slope, energy, deviation, halo_seconds)


def _share(advance: Advance, share: float, fraction: float) -> None:
    advance(share * fraction)


def _add_multiple(block: Array, factor: float, addend: Array) -> Array:
    result = np.multiply(addend, factor, dtype=float)
    result += block
    return result


def _chunk_density(
    mosaic: Mosaic,
    region: Region,
    depths: list[int],
    plan: BlockPlan,
    threads: int,
    advance: Advance | None,
) -> tuple[Array, Array, Array, float]:
    start = time.perf_counter()
    potential, (window, _) = mosaic.joined(threads), surround(region, plan.grid, depths)
    # A lazy graph is built before its halo is known, so its windows may be of another size.
    needed, spans = surround(region, plan.grid, plan.depths)
    for axis, (need, have) in enumerate(zip(needed, window, strict=True)):
        if need != have:
            points = (np.arange(need.start, need.stop) - have.start) % plan.grid.shape[axis]
            if points.max() >= potential.shape[axis]:
                raise InputError(
                    f"the automatic halo of {plan.halo:.4g} bohr is more points than a lazy "
                    f"result provides for; pass halo={plan.halo:.4g}"
                )
            potential = potential.take(points, axis)
    seconds = mosaic.seconds + time.perf_counter() - start
    return *block_density(potential, spans, plan, threads, advance), seconds
