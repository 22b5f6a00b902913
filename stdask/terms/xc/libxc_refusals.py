"""The refusal of libxc's entries that are not a complete functional for electrons in 3D."""

import re

from stdask.errors import InputError
from stdask.terms.xc.libxc_library import HAS_ENERGY, KINETIC, THREE_DIMENSIONS, VV10, Entry

# Functionals that are incomplete by their papers, though libxc's descriptions do not say so.
_FOR_VAN_DER_WAALS = {"gga_x_b86_r", "gga_x_lv_rpw86"}
_FOR_DISPERSION = {"gga_xc_b97_3c", "gga_x_s12g"}
_FOR_HYBRIDS = {"gga_c_bmk", "gga_c_hyb_tau_hcth", "gga_c_n12_sx", "gga_c_sogga11_x"}
_FOR_META_GGAS = {"gga_c_scan_e0", "gga_c_tau_hcth"}


def check_complete(entry: Entry) -> None:
    def says(pattern: str) -> bool:
        return bool(re.search(pattern, f"{entry.name}: {entry.description}", re.I))

    def takes(pattern: str) -> bool:
        return any(re.search(pattern, parameter, re.I) for parameter in entry.parameters)

    faults = {
        "is a kinetic energy": entry.kind == KINETIC,
        "has a potential but no energy": not entry.flags & HAS_ENERGY,
        "is not for three dimensions": not entry.flags & THREE_DIMENSIONS,
        "is the correlation of electrons with protons": says("electron-proton"),
        "needs a nonlocal van der Waals term": (
            entry.flags & VV10 or says("vdw") or entry.name in _FOR_VAN_DER_WAALS
        ),
        "needs a dispersion correction": says("_d:|dispersion") or entry.name in _FOR_DISPERSION,
        # Becke's functionals of 1986 call an exponent ω.
        "is one part of a range-separated functional, whose ω cannot be set": takes(
            "omega: (?!exponent)"
        ),
        "depends on the number of electrons, which libxc is not told": takes("number of electrons"),
        "is only the correlation part of a hybrid": entry.name in _FOR_HYBRIDS,
        "is only a part of a meta-GGA": entry.name in _FOR_META_GGAS,
    }
    for fault, present in faults.items():
        if present:
            raise InputError(f'{entry.name} {fault}; choose another LDA or GGA, such as "pbe"')
