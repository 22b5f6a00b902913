"""The names that `interaction.xc` can take."""

import re

from stdask.errors import InputError
from stdask.input.values import chosen_name

BUILT_IN = ("lda", "lda-pw", "pbe", "exchange", "none")
OWN_NAMES = {"lda_x+lda_c_pz": "lda", "lda_x+lda_c_pw": "lda-pw", "gga_x_pbe+gga_c_pbe": "pbe"}
"""The built-in name of a functional, by libxc's names for it with exchange first."""
SHORT_NAMES = {
    "pbesol": "gga_x_pbe_sol+gga_c_pbe_sol",
    "rpbe": "gga_x_rpbe+gga_c_pbe",
    "revpbe": "gga_x_pbe_r+gga_c_pbe",
    "blyp": "gga_x_b88+gga_c_lyp",
    "gdsmfb": "lda_xc_gdsmfb",
}
"""libxc's names for a functional that only it provides, by the usual short name."""
_UNSUPPORTED = {
    "a hybrid": r"hyb_\w+|hf|pbe0|pbeh|hse\d*|(cam_?)?b3(lyp|pw91)|wb97\w*",
    "a meta-GGA": r"mgga_\w+|r?2?scan|(rev)?tpss|m06_?l|mbj|tb09",
}


def is_gga(name: str) -> bool:
    """Whether the functional of this resolved name depends on the density's gradient."""
    return name == "pbe" or "gga_" in name


def functional_name(value: object) -> str:
    """A built-in name, or libxc's names joined with "+", in one spelling for each functional."""
    text = value.lower().replace("-", "_") if isinstance(value, str) else ""
    parts = [part.strip().removeprefix("xc_") for part in text.split("+")]
    for part in parts:
        for kind, pattern in _UNSUPPORTED.items():
            if re.fullmatch(pattern, part):
                raise InputError(f'{part} is {kind}; choose an LDA or a GGA, such as "pbe"')
    if not all(re.fullmatch(r"(lda|gga)_(x|c|xc|k)(_\w+)?", part) for part in parts):
        remark = ' (or libxc\'s names, as in "gga_x_pw91+gga_c_pw91")'
        name = chosen_name(value, (*BUILT_IN, *SHORT_NAMES), remark)
        return SHORT_NAMES.get(name, name)
    if len(set(parts)) < len(parts):
        raise InputError(f"{value} names a functional twice")
    name = "+".join(sorted(parts, key=lambda part: (part.split("_")[1] != "x", part)))
    return "exchange" if name == "lda_x" else OWN_NAMES.get(name, name)
