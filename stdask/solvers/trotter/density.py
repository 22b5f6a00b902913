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
from stdask.solvers.trotter.nodes import MAX_NODES
from stdask.system.grid import Grid
from stdask.terms.spin import sum_and_difference


@dataclass(frozen=True, eq=False)
class TracePass:
    """A variational method's pass for one spinless gas, from which more can still be learnt."""

    potential: Field
    plan: BlockPlan
    totals: Array
    """The sum of the blocks' `BlockDensity.totals`."""
    shift: float = 0.0
    """How far μ has moved since the pass."""

    def virial(self, executor: Runner) -> Lazy:
        """∂E1/∂ε, for a strain ε that carries the potential along. It may take another pass."""
        plan, dimension = self.plan, self.plan.grid.dimension
        if plan.with_stress:
            return Lazy(_virial, self.totals, dimension, self.shift)
        plan = replace(plan, mu=plan.mu + self.shift, with_stress=True)
        return Lazy(_virial, self._totals(plan, executor), dimension, 0.0)

    def rounding_correction(self, executor: Runner) -> float:
        """What E1 would gain if the pass were made in double precision."""
        if self.plan.double_nodes >= len(self.plan.nodes or ()):
            return 0.0
        plan = replace(self.plan, double_nodes=MAX_NODES, with_stress=False)
        [totals] = executor.run(self._totals(plan, executor))
        return float(totals[2] - self.totals[2])

    def _totals(self, plan: BlockPlan, executor: Runner) -> Lazy:
        result, _ = _pass_on_workers(self.potential, plan, executor)
        return result[2].total()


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
    entropy_term: float = 0.0
    """−TS, if the occupations are those of a temperature."""
    traces: tuple[TracePass | None, ...] = ()
    """For a variational method, each spin's last pass, or None if that spin is empty."""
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
            (up.entropy_term + down.entropy_term) / 2,
            up.traces + down.traces,
            spin_density,
            spin_ldos,
        )

    def emptied(self) -> "Occupied":
        """No particles, on the same grid and at the same μ: the empty spin of a polarised gas."""
        zero = self.density.map(np.zeros_like)
        traces = (None,) * len(self.traces)
        return Occupied(zero, zero, self.mu, 0.0, 0.0, 0.0, 0.0, 0.0, traces=traces)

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
            traces=tuple(trace and replace(trace, shift=shift) for trace in self.traces),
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
    result, threads = _pass_on_workers(potential, plan, executor, advance)
    density, ldos = (result[part].regroup(potential.layout) for part in (0, 1))
    totals, halo_seconds = executor.run(
        result[2].total(), result[3].total(), keep=[density, ldos], advance=advance
    )
    if not np.isfinite(totals).all():
        raise RunError("the density is not finite; check the potential and the grid")
    particles, slope, free_energy, deviation, entropy_term = map(float, totals[:5])
    energy = free_energy + plan.mu * particles
    halo_seconds /= min(len(result.layout), executor.cores // threads)
    traces = (TracePass(potential, plan, totals),) if plan.factorization.is_variational else ()
    return Occupied(
        density,
        ldos,
        plan.mu,
        particles,
        slope,
        energy,
        deviation,
        halo_seconds,
        entropy_term,
        traces,
    )


def _pass_on_workers(
    potential: Field, plan: BlockPlan, executor: Runner, advance: Advance | None = None
) -> tuple[Field, int]:
    """The `density_pass` in the layout that suits the workers, and the threads of each task."""
    depths, report = plan.depths, None
    layout, threads = density_tasks(
        potential.layout, plan.grid, depths, executor.cores, executor.threads
    )
    if executor.in_process and advance:
        report = partial(_share, advance, 1 / len(layout))
    return density_pass(potential, layout, plan.grid, plan, depths, threads, report), threads


def _virial(totals: Array, dimension: int, shift: float) -> Array:
    """∂E1/∂ε from the `BlockDensity.totals` of a pass with stress, after a small shift of μ."""
    particles, free_energy, of_kernels = totals[0], totals[2], totals[5:]
    of_volume = (free_energy - shift * particles) * np.eye(dimension)
    if not len(of_kernels):  # an empty gas has no time nodes
        return of_volume
    at_mu, slope = of_kernels.reshape(2, dimension, dimension)
    return of_volume + at_mu + shift * slope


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
