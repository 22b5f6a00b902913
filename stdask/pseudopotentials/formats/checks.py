"""Refusals that all formats share."""

from ase.data import atomic_numbers

from stdask.errors import InputError


def unsupported(kind: str) -> InputError:
    return InputError(
        f"is {kind}, which stdask cannot apply. Use a norm-conserving one without spin–orbit "
        "coupling, as UPF or psp8: SPMS, PseudoDojo or SG15 with kohn-sham, BLPS or OEPP with "
        "any method"
    )


def check_element(named: str, symbol: str) -> None:
    if named != symbol.capitalize():
        raise InputError(f"is a pseudopotential for {named}, but is given for {symbol}")


def check_valence(valence: float, symbol: str) -> None:
    if not 0 < valence <= atomic_numbers.get(symbol, 0):
        raise InputError(f"has a valence of {valence:g}, which is impossible for {symbol}")
