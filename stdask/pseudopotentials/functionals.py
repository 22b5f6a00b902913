"""The functional that a file was made for, under the name that `interaction.xc` gives it."""

import re

from stdask.input.functionals import OWN_NAMES

_LIBXC = {
    1: "lda_x",
    2: "lda_c_wigner",
    4: "lda_c_hl",
    5: "lda_c_gl",
    7: "lda_c_vwn",
    9: "lda_c_pz",
    12: "lda_c_pw",
    13: "lda_c_pw_mod",
    20: "lda_xc_teter93",
    101: "gga_x_pbe",
    102: "gga_x_pbe_r",
    106: "gga_x_b88",
    109: "gga_x_pw91",
    116: "gga_x_pbe_sol",
    117: "gga_x_rpbe",
    118: "gga_x_wc",
    130: "gga_c_pbe",
    131: "gga_c_lyp",
    132: "gga_c_p86",
    133: "gga_c_pbe_sol",
    134: "gga_c_pw91",
}
_LAST_LIBXC_LDA = 31
# The libxc numbers of ABINIT's own codes, and of Quantum ESPRESSO's short and long names.
_ABINIT = {
    1: (20,),
    2: (1, 9),
    4: (1, 2),
    5: (1, 4),
    7: (1, 12),
    11: (101, 130),
    14: (102, 130),
    15: (117, 130),
    23: (118, 130),
}
_LAST_ABINIT_LDA = 7
_ESPRESSO = {
    (1, 9): ("PZ", "LDA", "SLA PZ"),
    (1, 12): ("PW", "SLA PW"),
    (1, 7): ("VWN", "SLA VWN"),
    (1, 2): ("SLA WIG",),
    (1, 4): ("SLA HL",),
    (1, 5): ("SLA GL",),
    (101, 130): ("PBE", "SLA PW PBX PBC", "SLA PW PBE PBE"),
    (116, 133): ("PBESOL", "SLA PW PSX PSC"),
    (102, 130): ("REVPBE", "SLA PW REVX PBC", "SLA PW RPB PBC", "SLA PW RPB PBE"),
    (117, 130): ("RPBE", "SLA PW HHNX PBC"),
    (118, 130): ("WC", "SLA PW WCX PBC"),
    (109, 134): ("PW91", "SLA PW GGX GGC"),
    (106, 131): ("BLYP", "SLA LYP B88 BLYP"),
    (106, 132): ("BP", "SLA PZ B88 P86"),
}
_ESPRESSO_LDA_WORDS = {"LDA", "SLA", "PZ", "PW", "VWN", "WIG", "HL", "GL"}


def from_espresso(name: str) -> str | None:
    """The functional in a UPF header: a short name, or four parts that a short name may follow."""
    words = re.findall(r"[^\s+-]+", name.upper())
    if not words:
        return None
    words = [word for word in words if not word.startswith("NOG")]  # "no gradient correction"
    for numbers, spellings in _ESPRESSO.items():
        long_and_short = {f"{long} {short}" for long in spellings for short in spellings}
        if " ".join(words) in {*spellings, *long_and_short}:
            return _name(numbers)
    return "lda" if set(words) <= _ESPRESSO_LDA_WORDS else " ".join(name.split())


def to_espresso(functional: str) -> str | None:
    """The short name of a functional in a UPF header, if it has one."""
    return next((names[0] for key, names in _ESPRESSO.items() if _name(key) == functional), None)


def from_abinit(code: int) -> str | None:
    """The name of the functional with ABINIT's ixc `code`, or None for 0, which means no xc.

    A negative code holds libxc numbers of three digits each. An unknown LDA gives "lda", and any
    other unknown code gives "ABINIT's ixc = <code>".
    """
    if code == 0:
        return None
    numbers = _ABINIT.get(code, ()) if code > 0 else tuple(filter(None, divmod(-code, 1000)))
    if numbers and set(numbers) <= _LIBXC.keys():
        return _name(numbers)
    if 0 < code <= _LAST_ABINIT_LDA or (code < 0 and max(numbers) <= _LAST_LIBXC_LDA):
        return "lda"
    return f"ABINIT's ixc = {code}"


def is_known(functional: str) -> bool:
    """Whether this is a name for `interaction.xc`, rather than a file's own words."""
    return functional in OWN_NAMES.values() or set(functional.split("+")) <= {*_LIBXC.values()}


def agree(first: str, second: str) -> bool:
    """Whether two names mean one functional. All fits of the LDA count as the same."""
    return _essence(first) == _essence(second)


def _essence(functional: str) -> str:
    parts = re.split(r"\s*[+,]\s*", functional.lower())
    if parts != ["lda_x"] and all(part.startswith("lda") for part in parts):
        return "lda"
    return _joined(parts)


def _name(numbers: tuple[int, ...]) -> str:
    return _joined([_LIBXC[number] for number in numbers])


def _joined(parts: list[str]) -> str:
    """The name of a sum of libxc's functionals, with exchange first."""
    name = "+".join(sorted(parts, key=lambda part: ("_c_" in part, part)))
    return OWN_NAMES.get(name, name)
