"""Refusals that all formats share."""

from ase.data import atomic_numbers

from stdask.errors import InputError

LOCAL_LIBRARIES = (
    "Use a local pseudopotential: BLPS (https://github.com/Quantum-MultiScale/OFPP) "
    "or OEPP (https://gitlab.com/wenhui/OEPP)"
)


def projectors_error() -> InputError:
    return InputError(f"has nonlocal projectors, which need orbitals. {LOCAL_LIBRARIES}")


def core_correction_error() -> InputError:
    return InputError(
        f"has a nonlinear core correction, which stdask does not apply. {LOCAL_LIBRARIES}"
    )


def check_element(named: str, symbol: str) -> None:
    if named.lower() != symbol.lower():
        raise InputError(f"is a pseudopotential for {named}, but is given for {symbol}")


def check_valence(valence: float, symbol: str) -> None:
    if not 0 < valence <= atomic_numbers.get(symbol, 0):
        raise InputError(f"has a valence of {valence:g}, which is impossible for {symbol}")
