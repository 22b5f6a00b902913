"""Classical motion by the same factorizations: the leapfrogs of eqs. (50) to (52)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stdask.arrays import Array
from stdask.errors import InputError, RunError
from stdask.input.arguments import real_array, real_number

Force = Callable[[Array], Array]
ForceDerivative = Callable[[Array, Array], Array]


class Drift(NamedTuple):
    """r ← r + share τ p/m, in a step of length τ."""

    share: float


class Kick(NamedTuple):
    """p ← p + share τ [F + gradient (τ²/m) F·∇F]. With gradient = 1/24 this is eq. (52)."""

    share: float
    gradient: float = 0.0


SCHEMES: dict[str, tuple[Drift | Kick, ...]] = {
    "st3": (Kick(1 / 2), Drift(1), Kick(1 / 2)),  # eq. (50)
    "st3p": (Drift(1 / 2), Kick(1), Drift(1 / 2)),
    "st7": (Kick(1 / 6), Drift(1 / 2), Kick(2 / 3, 1 / 24), Drift(1 / 2), Kick(1 / 6)),  # eq. (51)
}

_PROBE = 1 / 256
"""The central difference for F·∇F spans this share of the displacement τ²F/24m, each way."""


@dataclass(frozen=True, eq=False)
class ClassicalPath:
    """Times, positions and momenta, whose first axis runs from the initial to the final state."""

    times: Array
    positions: Array
    momenta: Array

    @property
    def final(self) -> tuple[Array, Array]:
        """The positions and momenta after the last step."""
        return self.positions[-1], self.momenta[-1]


def leapfrog(
    force: Force,
    positions: ArrayLike,
    momenta: ArrayLike,
    *,
    step: float,
    steps: int,
    method: str = "st7",
    mass: ArrayLike = 1.0,
    force_derivative: ForceDerivative | None = None,
    record_every: int = 1,
) -> ClassicalPath:
    """Integrate Hamilton's equations, reversibly and symplectically.

    Args:
        force: −∇V for an array of all positions, in the same shape. Particles may interact.
        positions, momenta: The initial state, of any one shape, such as (particles, dimension).
        step: The time step. A negative one runs backwards.
        steps: How many steps to take.
        method: "st3" (kick, drift, kick) and "st3p" (drift, kick, drift) are of second order
            and call `force` once per step. "st7" is of fourth order.
        mass: One number, or one per particle: its axes are the leading axes of `positions`.
        force_derivative: `force_derivative(r, u)` is (u·∇)F at r, which "st7" needs. With it a
            step calls `force` twice; without it, twice more for a central difference.
        record_every: Keep the state after every so many steps, and always the first and last.
    """
    if not isinstance(method, str) or method not in SCHEMES:
        raise InputError(f"leapfrog: method must be one of {', '.join(SCHEMES)}, not {method!r}")
    for name, count, least in (("steps", steps, 0), ("record_every", record_every, 1)):
        if not isinstance(count, Integral) or count < least:
            raise InputError(f"leapfrog: {name} must be an integer ≥ {least}, not {count!r}")
    step = real_number(step, "leapfrog: step")
    r, p = real_array(positions, "leapfrog: positions"), real_array(momenta, "leapfrog: momenta")
    if r.shape != p.shape:
        raise InputError(f"leapfrog: positions have shape {r.shape}, but momenta {p.shape}")
    masses = _masses(mass, r.shape)
    _check_shape("force", force(r), r.shape)
    if force_derivative:
        _check_shape("force_derivative", force_derivative(r, p), r.shape)

    recorded = np.append(np.arange(0, steps, record_every), steps)
    path = np.empty((2, len(recorded), *r.shape))
    path[:, 0] = r, p
    scheme = SCHEMES[method]
    states = stages(scheme, force, r, p, step, masses, force_derivative)
    for frame in range(1, len(recorded)):
        for _ in range(len(scheme) * (recorded[frame] - recorded[frame - 1])):
            r, p = next(states)
        path[:, frame] = r, p
        if not np.isfinite(path[:, frame]).all():
            raise RunError(
                f"leapfrog: the state is no longer finite after step {recorded[frame]}; "
                "the step is too long, or the force is singular"
            )
    return ClassicalPath(step * recorded, path[0], path[1])


def stages(
    scheme: tuple[Drift | Kick, ...],
    force: Force,
    r: Array,
    p: Array,
    step: float,
    mass: Array | float = 1.0,
    force_derivative: ForceDerivative | None = None,
) -> Iterator[tuple[Array, Array]]:
    """The positions and momenta after each kick and drift, step after step without end."""
    derivative = force_derivative or _central_difference(force)
    step_per_mass = step / mass
    f = None  # Kept until the next drift: a step's last kick and the next one's first share it.
    while True:
        for stage in scheme:
            if isinstance(stage, Drift):
                r, f = r + stage.share * step_per_mass * p, None
            else:
                # Copied, because a force may hand back the same buffer on every call.
                f = push = np.array(force(r), dtype=float) if f is None else f
                if stage.gradient:
                    push = f + derivative(r, stage.gradient * step * step_per_mass * f)  # eq. (52)
                p = p + stage.share * step * push
            yield r, p


def _central_difference(force: Force) -> ForceDerivative:
    """(u·∇)F for a small displacement u, to about 1e-13 of F.

    F(r + u) in place of F + (u·∇)F would save a call and keep the order. But it is not a
    gradient, so beyond one dimension that step would not be symplectic.
    """

    def derivative(r: Array, u: Array) -> Array:
        probe = _PROBE * u
        ahead = np.array(force(r + probe), dtype=float)
        return (ahead - force(r - probe)) / (2 * _PROBE)

    return derivative


def _masses(mass: ArrayLike, shape: tuple[int, ...]) -> Array:
    masses = real_array(mass, "leapfrog: mass")
    if (masses <= 0).any():
        raise InputError(f"leapfrog: mass must be positive, but holds {masses.min():g}")
    fits = all(size in (1, length) for size, length in zip(masses.shape, shape, strict=False))
    if masses.ndim > len(shape) or not fits:
        raise InputError(
            f"leapfrog: mass has shape {masses.shape}, "
            f"which does not match the leading axes of the positions' {shape}"
        )
    return masses.reshape(masses.shape + (1,) * (len(shape) - masses.ndim))


def _check_shape(name: str, result: Array, shape: tuple[int, ...]) -> None:
    given = real_array(result, f"leapfrog: the result of {name}").shape
    if given != shape:
        raise InputError(f"leapfrog: {name} returns shape {given} for positions of shape {shape}")
