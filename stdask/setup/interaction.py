"""The [interaction] table, resolved into a pair potential and the terms that are on."""

import hashlib
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError, StdaskWarning, located
from stdask.input.functionals import BUILT_IN
from stdask.input.settings import InteractionSettings
from stdask.system.grid import Grid
from stdask.system.pairs import Contact, Coulomb, Dipolar, Pair
from stdask.terms.solvent.model import Solvent
from stdask.terms.xc.libxc import Libxc
from stdask.terms.xc.libxc_doubts import doubts_about

# An open box's convolution leaves a short-ranged part to Fourier space, which has images. The box
# must be longer than that part's range, which is this many `Grid.resolved_width`.
_SHORT_RANGE = 6.5


@dataclass(frozen=True, eq=False)
class Interaction:
    """The pair potential, whether its direct (Hartree) term is on, and the xc functional."""

    name: str
    pair: Pair | None
    direct: bool
    xc: str
    formula: str = ""
    """The pair potential as text, with all its parameters."""
    dispersion: bool = False
    solvent: Solvent | None = None
    is_thermal: bool = False
    """Whether the xc functional depends on the temperature, and so has an entropy."""

    @property
    def is_off(self) -> bool:
        return not self.direct and self.xc == "none"

    def __str__(self) -> str:
        if self.pair is None:
            return "none"
        direct = "" if self.direct else ", no direct term"
        dispersion = ", D3 dispersion with Becke-Johnson damping" * self.dispersion
        return f"{self.name} {self.formula}{direct}, xc {self.xc}{dispersion}"


def resolve_interaction(
    settings: InteractionSettings,
    dimension: int,
    periodic: bool,
    charged: bool,
    temperature: float | None = None,
) -> Interaction:
    """Resolve the table. `charged` means there are ions or jellium, so Coulomb is the default.

    `temperature` is the electrons' k_B T, if they have one.
    """
    chosen = settings.pair or ("coulomb" if charged else "none")
    name = chosen if isinstance(chosen, str) else "function"
    _check_keys(settings, name)
    dispersion = settings.dispersion != "none"
    if name == "none":
        return Interaction(name, None, False, "none", dispersion=dispersion)
    with located("interaction.pair"):
        pair, formula = _pair(settings, name, dimension, periodic)
    electrons = pair == Coulomb()
    if settings.xc not in (None, "exchange", "none") and not electrons:
        raise InputError(
            f'interaction.xc: "{settings.xc}" holds for the pair potential 1/r in 3D only; '
            'use "exchange" or "none"'
        )
    xc = settings.xc or ("lda" if electrons else "none" if name == "dipolar" else "exchange")
    is_thermal = xc not in BUILT_IN and bool(_checked_libxc(xc.split("+"), temperature).thermal)
    solvent = Solvent.of(settings.solvent, settings.solvent_radii) if settings.solvent else None
    direct = settings.direct is not False
    return Interaction(name, pair, direct, xc, formula, dispersion, solvent, is_thermal)


def check_open_box(grid: Grid, interaction: Interaction) -> None:
    """Refuse an open box in which the pair potential cannot be kept free of periodic images."""
    if isinstance(interaction.pair, Contact):
        return
    if not grid.orthogonal:
        raise InputError("system.cell: an open box with an interaction must be orthogonal")
    if isinstance(interaction.pair, Dipolar) and np.count_nonzero(grid.cell[:, 2].round(9)) > 1:
        raise InputError("system.cell: an open box of dipoles needs one of its vectors along z")
    shortest = float((grid.spacing * grid.shape).min())
    if shortest < _SHORT_RANGE * grid.resolved_width:
        spacing = grid.spacing.max() * shortest / (_SHORT_RANGE * grid.resolved_width)
        raise InputError(f"grid: this open box needs a spacing below {spacing:.3g} on every axis")


def _checked_libxc(names: list[str], temperature: float | None) -> Libxc:
    with located("interaction.xc"):
        functional = Libxc.named(names, temperature)
    for doubt in doubts_about(names):
        warnings.warn(f"interaction.xc: {doubt}", StdaskWarning, stacklevel=2)
    return functional


def _check_keys(settings: InteractionSettings, name: str) -> None:
    if name == "none" and (settings.direct or settings.xc not in (None, "none")):
        raise InputError('interaction: there is no pair potential; set one, as in pair = "coulomb"')
    users = {
        "strength": ("coulomb", "screened", "contact", "dipolar", "function"),
        "softening": ("coulomb", "screened"),
        "screening_length": ("screened",),
    }
    for key, names in users.items():
        if getattr(settings, key) is not None and name not in names:
            raise InputError(f'interaction.{key}: has no meaning for pair = "{name}"')
    key = {"screened": "screening_length", "contact": "strength"}.get(name, "")
    if key and getattr(settings, key) is None:
        raise InputError(f'interaction.{key}: is required for pair = "{name}"')


def _pair(
    settings: InteractionSettings, name: str, dimension: int, periodic: bool
) -> tuple[Pair, str]:
    strength = 1.0 if settings.strength is None else settings.strength
    softening, length = settings.softening or 0.0, settings.screening_length or np.inf
    if name == "contact":
        return Contact(dimension, strength), f"{strength:.10g} delta(r)"
    if name == "dipolar":
        if dimension != 3:
            raise InputError('"dipolar" is for three dimensions only')
        return Dipolar(strength), f"{strength:.10g} (1 - 3 cos^2 theta)/r^3"
    if name != "function" and dimension == 1 and not softening:
        raise InputError(
            f"in 1D the integrals of eq. (48) diverge at r = 0 for the bare {name} interaction; "
            "set interaction.softening, such as to the width of the wire"
        )
    if name == "coulomb" and not softening:
        return Coulomb(dimension, strength), f"{strength:.10g}/r"

    from stdask.system.radial_pair import RadialPair  # it imports SciPy

    if not callable(settings.pair):
        decay = f" exp(-r/{length:.10g})" if name == "screened" else ""
        distance = f"sqrt(r^2 + {softening:.10g}^2)" if softening else "r"
        function = partial(_screened, strength, length, softening)
        return RadialPair.sample(function, dimension), f"{strength:.10g}{decay}/{distance}"
    try:
        pair = RadialPair.sample(settings.pair, dimension)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the function failed on an array of distances: {error!r}") from error
    if periodic and pair.power_at_infinity > -0.01:
        raise InputError("its sum over a periodic cell's images diverges, as it does not fall off")
    if settings.xc != "none" and pair.power_at_infinity > 0.5:
        raise InputError('its exchange integral diverges or nearly so at large r; set xc = "none"')
    mantissas, exponents = np.frexp(pair.values * strength)
    checksum = hashlib.sha256(mantissas.astype("<f4").tobytes() + exponents.tobytes())
    return RadialPair(dimension, pair.values * strength), f"of checksum {checksum.hexdigest()[:16]}"


def _screened(strength: float, length: float, softening: float, distance: Array) -> Array:
    return strength * np.exp(-distance / length) / np.hypot(distance, softening)
