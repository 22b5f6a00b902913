"""The Suzuki–Trotter factorizations of Chau, Hue, Trappe and Englert (2018), as data.

With τ = it, g = |∇V|², and G_c the convolution with Fourier multiplier exp(−cτq²/2), the
diagonal of every factorization is a star of Gaussians, in which up to two convolutions (the legs)
feed a last one (the hub):

    (2πτ)^(D/2) ⟨r|U|r⟩ = exp(−τ local V) · G_hub [ Π_legs G_kinetic exp(−τ potential V − τ³ gradient g) ]
"""  # noqa: E501

import math
from dataclasses import dataclass

from stdask.errors import InputError

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Leg:
    """One factor G_kinetic exp(−τ potential V − τ³ gradient |∇V|²) of a diagonal."""

    potential: float
    kinetic: float = 0.0
    gradient: float = 0.0


@dataclass(frozen=True)
class Factorization:
    """The diagonal exp(−τ local V) G_hub [Π legs] of an approximate evolution operator."""

    name: str
    local: float = 0.0
    hub: float = 0.0
    legs: tuple[Leg, ...] = ()
    chain: tuple[float, ...] = ()
    """The operator's coefficients of V, T, V, … in turn. Empty if only its diagonal is known."""
    trace_weight: float = 0.0
    """If not zero, the legs are those of a trace, in which their star has this weight."""

    @property
    def is_variational(self) -> bool:
        """Whether the diagonal is the derivative of a trace, as in `trace.py`."""
        return bool(self.trace_weight)

    @property
    def is_local(self) -> bool:
        return not self.legs

    @property
    def gradient_leg(self) -> Leg | None:
        return next((leg for leg in self.legs if leg.gradient), None)

    @property
    def bandwidth(self) -> float:
        """The highest wave number that the convolutions give, as a multiple of the highest k_F."""
        if self.local or len(set(self.legs)) > 1:
            return math.inf
        leg, hub = self.legs[0].kinetic, self.hub
        return 1 / math.sqrt(leg + (hub if len(self.legs) == 1 else leg * hub / (leg + hub)))

    def highest_energy(self, lowest: float, highest: float) -> float:
        """The largest μ − Σ x V that occurs where μ − V lies between the given bounds."""
        shares = (self.local, *(leg.potential for leg in self.legs))
        return sum(x * (highest if x > 0 else lowest) for x in shares)


@dataclass(frozen=True)
class SevenFactors:
    """The factorization U7 of eq. (25). With T = P²/2, and each factor X standing for exp(−τX),

        U7 = (x3 V) (y1 T) (x1 V) (y0 T) (x2 V) (y2 T) (x4 V).

    x3 = x4 = 0 gives U5 of eq. (15). The y follow from the x, by exactness at constant force.
    """

    x1: float
    x2: float
    x3: float = 0.0
    x4: float = 0.0

    def __post_init__(self) -> None:
        total = self.x1 + self.x2 + self.x3 + self.x4
        if not abs(total - 1) <= _ROUNDING:
            raise InputError(f"the coefficients break x1 + x2 + x3 + x4 = 1: the sum is {total}")
        if min(abs(self.x1), abs(self.x2), abs(self.x1 + self.x2)) < _ROUNDING:
            raise InputError("eq. (28) needs x1, x2 and x1 + x2 to differ from zero")
        for index, y in enumerate(self.y):
            if y < 0:
                raise InputError(
                    f"the coefficients break y{index} ≥ 0, which keeps the kinetic energy "
                    f"positive: eq. (28) gives y{index} = {y:.6g}"
                )

    @property
    def y(self) -> tuple[float, float, float]:
        """y0 = (3 z1 z2 + 1) / 3(z0 − z1)(z0 − z2), and cyclically: eqs. (28) and (29)."""
        z0, z1, z2 = self.x1 - self.x2 + self.x3 - self.x4, 2 * self.x3 - 1, 1 - 2 * self.x4

        def coefficient(z: float, first: float, second: float) -> float:
            y = (3 * first * second + 1) / (3 * (z - first) * (z - second))
            return 0.0 if abs(y) < _ROUNDING else y

        return coefficient(z0, z1, z2), coefficient(z1, z2, z0), coefficient(z2, z0, z1)

    @property
    def error_coefficient(self) -> float:
        """Δ7 = 1/12 − x1 y1 (1 − y1)/2 − x2 y2 (1 − y2)/2, eq. (30); Δ5 if x3 = x4 = 0."""
        _, y1, y2 = self.y
        return 1 / 12 - self.x1 * y1 * (1 - y1) / 2 - self.x2 * y2 * (1 - y2) / 2

    def factorization(self, name: str) -> Factorization:
        """d = exp(−τ(x3 + x4)V) G_y1y2 [G_y0y1 exp(−τ x1 V) · G_y0y2 exp(−τ x2 V)].

        The double integral of eq. (38) takes this form, since 2 q1·q2 = (q1 + q2)² − q1² − q2².
        """
        y0, y1, y2 = self.y
        legs = (Leg(self.x1, y0 * y1), Leg(self.x2, y0 * y2))
        chain = (self.x3, y1, self.x1, y0, self.x2, y2, self.x4)
        return Factorization(name, self.x3 + self.x4, y1 * y2, legs, chain)


def five_factors(z: float) -> SevenFactors:
    """U5 with x1 = (1 + z)/2 and x2 = (1 − z)/2, eq. (16)."""
    if not abs(z) <= 1 / 3 + _ROUNDING:
        raise InputError(f"z = {z} breaks −1/3 ≤ z ≤ 1/3, which keeps the kinetic energy positive")
    return SevenFactors((1 + z) / 2, (1 - z) / 2)


# The trace `stv` has beads of weights ½, ¼ and ¼. The kinetic share between the light ones, and the
# star's weight, were chosen against exact results in cold and hot Al, Si and H, and an oscillator.
_GAP, _STAR_WEIGHT = 0.095, 3.8
_SIDE = (1 - _GAP) / 2
_THREE_BEADS = Leg(1 / 2, _SIDE**2), Leg(1 / 4, _SIDE * _GAP), Leg(1 / 4, _SIDE * _GAP)

_INNER = math.sqrt(2) / 4
LEAST_ERROR_SEVEN_FACTORS = SevenFactors(_INNER, _INNER, 1 / 2 - _INNER, 1 / 2 - _INNER)

FACTORIZATIONS = {
    factorization.name: factorization
    for factorization in (
        Factorization("tf", local=1, chain=(0.5, 1, 0.5)),  # eq. (8)
        Factorization("st3p", hub=1 / 4, legs=(Leg(1),), chain=(0, 0.5, 1, 0.5, 0)),  # eq. (36)
        five_factors(0).factorization("st5"),  # eq. (38)
        LEAST_ERROR_SEVEN_FACTORS.factorization("st7-finite"),  # eq. (41)
        Factorization("st5-inf", hub=1 / 4, legs=(Leg(1, gradient=1 / 12),)),  # eq. (44)
        Factorization("st7", 1 / 3, hub=1 / 4, legs=(Leg(2 / 3, gradient=1 / 72),)),  # eq. (42)
        Factorization("stv", legs=_THREE_BEADS, trace_weight=_STAR_WEIGHT),
    )
}
