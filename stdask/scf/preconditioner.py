"""An estimate of the change in the input density that would cancel a residual.

A residual r calls for the step x = r + χ v x, where v is the pair interaction and χ the response.
Following Herbst and Levitt, J. Phys.: Condens. Matter 33, 085503 (2021), χ is modelled by the
local density of states, so metal screens and vacuum does not. Only waves longer than the Fermi
wavelength are screened much, so the equation is solved on a coarse grid, with chunks of its own.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import ducc0
import numpy as np

from stdask.arrays import Array, Region
from stdask.parallel.coarse import (
    Filter,
    blur,
    coarse_layout,
    coarsened,
    low_pass,
    refined,
    slight_blur,
)
from stdask.parallel.executor import Runner, WithinTask
from stdask.parallel.field import Field, Own
from stdask.parallel.layout import Layout
from stdask.parallel.spectral import GridSpectrum, spectrum_of
from stdask.scf.screening import screening_charge
from stdask.system.fermi_gas import FermiGas
from stdask.system.grid import Grid
from stdask.terms.hartree import Hartree
from stdask.terms.parts import Density

# The time nodes' error leaves up to this share of a metal's LDOS in vacuum, which must not screen.
_STATES_NOISE = 0.03


class ScreeningModel(NamedTuple):
    """The parameters of the preconditioner (1 − χ v/ε)⁻¹."""

    cutoff: float
    """The highest wave number that is screened."""
    rolls_off: bool
    """Whether v falls to zero at the cutoff, as it does in a gas where exchange cancels it."""
    least_states: float
    blur: Filter
    """The filter that takes the local density of states to the coarse grid."""
    permittivity: float
    error: float
    """The share of the residual that the solution may leave."""


def screening_model(
    dimension: int, wave_number: float, permittivity: float | None
) -> ScreeningModel:
    """The model for a gas of this Fermi wave number; with a `permittivity`, for single levels.

    A level at μ among bound electrons magnifies errors some thirty times, so its model is finer.
    """
    if permittivity:
        return ScreeningModel(2.8 * wave_number, False, 0.0, slight_blur, permittivity, 1e-3)
    [states] = FermiGas(dimension).states(np.array([wave_number**2 / 2]))
    return ScreeningModel(1.9 * wave_number, True, _STATES_NOISE * states, blur, 1.0, 1e-2)


def coarse_spectrum(grid: Grid, layout: Layout, cutoff: float, least_points: int) -> GridSpectrum:
    """The FFT of a coarse grid with waves up to `cutoff`, in chunks of `least_points` or more."""
    shape = tuple(
        min(points, ducc0.fft.good_size(math.ceil(points * step * cutoff / math.pi) + 1, True))
        for points, step in zip(grid.shape, grid.spacing, strict=True)
    )
    least_points = max(1, least_points >> grid.pbc.count(False))  # an open axis is doubled
    return spectrum_of(grid.with_shape(shape), coarse_layout(layout, shape, least_points))


@dataclass(frozen=True, eq=False)
class Screening:
    """The LDOS preconditioner. It screens the residual of n, and leaves other parts unchanged."""

    spectrum: GridSpectrum
    interaction: Field
    """The multiplier v/ε on the coarse grid, worth keeping on the workers."""
    model: ScreeningModel
    fixed_particles: bool
    runner: Runner

    @classmethod
    def of(
        cls, hartree: Hartree, model: ScreeningModel, fixed_particles: bool, runner: Runner
    ) -> "Screening":
        grid, layout = hartree.spectrum.grid, hartree.spectrum.field_layout
        spectrum = coarse_spectrum(grid, layout, model.cutoff, runner.least_loop_points)
        coarse = Hartree.on(spectrum.grid, spectrum.field_layout, hartree.pair)
        interaction = coarse.multiplier.map(_interaction, Own.REGION, spectrum, model)
        return cls(spectrum, interaction, model, fixed_particles, runner)

    def __call__(self, ldos: Field, residuals: Density) -> Density:
        residual, layout, model = residuals.total, self.spectrum.field_layout, self.model
        charge = coarsened(residual, layout, low_pass)
        states = coarsened(ldos, layout, model.blur).map(_above, model.least_states)
        induced = self.induced(charge, states, [residual])
        return residuals | Density.of(residual.map(np.add, refined(induced, residual.layout)))

    def induced(self, charge: Field, states: Field, shared: list[Field]) -> Field:
        """The charge that screens `charge`, on the coarse grid.

        If the solve takes several runs, the `shared` fields are kept first, to be computed once.
        """
        fields, layout = [charge, states, self.interaction], self.spectrum.field_layout
        settings = self.spectrum, self.fixed_particles, self.model.error
        if len(layout) == 1:
            return Field(layout, _in_one_task, Own.THREADS, fields, *settings)
        keep = [*shared, charge, states]
        return self.runner.loop(screening_charge, *fields, *settings, keep=keep)


def _interaction(
    multiplier: Array, region: Region, spectrum: GridSpectrum, model: ScreeningModel
) -> Array:
    result = np.maximum(multiplier, 0) / model.permittivity
    if model.rolls_off:
        result *= np.maximum(1 - spectrum.wave_numbers_squared(region) / model.cutoff**2, 0)
    return result


def _above(states: Array, least: float) -> Array:
    return np.clip(2 * (states - least), 0, np.abs(states))


def _in_one_task(threads: int, blocks: list[Array], *settings: Any) -> Array:
    """`screening_charge` of fields that have one block each."""
    task = WithinTask(threads)
    charge, states, interaction = (Field.from_array(b, Layout.whole(b.shape)) for b in blocks)
    return task.run(screening_charge(task, charge, states, interaction, *settings).gathered())[0]
