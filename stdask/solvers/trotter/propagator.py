"""A factorized evolution operator itself, applied to states in a periodic box."""

from collections.abc import Iterator, Sequence

import ducc0
import numpy as np

from stdask.arrays import Array
from stdask.parallel import cancel


def propagated(
    states: Array, fermi_energy: Array, kinetic: Array, chain: Sequence[float], times: Array
) -> Iterator[Array]:
    """Yield exp(τμ) U(τ) applied to the states, for each τ of the evenly spaced `times`.

    The first axis counts the states. `fermi_energy` is μ − V, and `kinetic` is q²/2 on the Fourier
    mesh; each broadcasts against the states.
    """
    axes = tuple(range(1, states.ndim))
    factors = [(place % 2 == 1, share) for place, share in enumerate(chain) if share][::-1]
    series = {
        (in_waves, share): exponentials(share * (-kinetic if in_waves else fermi_energy), times)
        for in_waves, share in factors
    }
    for _ in times:
        cancel.check()
        values = {key: next(terms) for key, terms in series.items()}
        result = states.astype(complex)
        for in_waves, share in factors:
            if in_waves:
                ducc0.fft.c2c(result, axes=axes, out=result)
            result *= values[in_waves, share]
            if in_waves:
                ducc0.fft.c2c(result, axes=axes, forward=False, inorm=2, out=result)
        yield result


def exponentials(energy: Array, times: Array) -> Iterator[Array]:
    """Yield exp(τ energy) at evenly spaced τ, in one array, floored to avoid subnormal numbers."""
    value = np.exp(np.maximum(times[0].real * energy, -100) + 1j * times[0].imag * energy)
    step = np.exp((times[1] - times[0]) * energy)
    while True:
        yield value
        value *= step
