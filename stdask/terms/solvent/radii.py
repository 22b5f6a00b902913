"""The radius of each atom's sphere. Public functions give bohr; all else is in ångström."""

import numpy as np
from ase.data import atomic_numbers, chemical_symbols, covalent_radii
from ase.data.vdw_alvarez import vdw_radii
from ase.units import Bohr

from stdask.arrays import Array
from stdask.structures.chemistry import Chemistry

# Van der Waals diameters from H to U, of the UFF: Rappé et al., JACS 114, 10024 (1992).
_DIAMETERS = """
    2.886 2.362
    2.451 2.745 4.083 3.851 3.660 3.500 3.364 3.243
    2.983 3.021 4.499 4.295 4.147 4.035 3.947 3.868
    3.812 3.399 3.295 3.175 3.144 3.023 2.961 2.912 2.872
    2.834 3.495 2.763 4.383 4.280 4.230 4.205 4.189 4.141
    4.114 3.641 3.345 3.124 3.165 3.052 2.998 2.963 2.929
    2.899 3.148 2.848 4.463 4.392 4.420 4.470 4.500 4.404
    4.517 3.703 3.522 3.556 3.606 3.575 3.547 3.520 3.493 3.368 3.451 3.428 3.409 3.391 3.374 3.355
    3.640 3.141 3.170 3.069 2.954 3.120 2.840 2.754 3.293 2.705 4.337 4.297 4.370 4.709 4.750 4.765
    4.900 3.677 3.478 3.396 3.424 3.395
"""
# The soft-sphere model scales these by a factor, and takes the diameter of nitrogen from Bondi,
# J. Phys. Chem. 68, 441 (1964).
_FACTOR, _NITROGEN_DIAMETER = 1.18, 3.10

# Element, charge and radius of ions with six neighbours and a high spin, from Shannon, Acta Cryst.
# A 32, 751 (1976). An element's first entry is its usual ion.
_IONIC_RADII = """
    Li 1 0.76  Be 2 0.45  Na 1 1.02  Mg 2 0.72  Al 3 0.535  K 1 1.38  Ca 2 1.00  Sc 3 0.745
    Ti 4 0.605  Ti 3 0.67  Ti 2 0.86  V 3 0.64  V 2 0.79  V 4 0.58  Cr 3 0.615  Cr 2 0.80
    Mn 2 0.83  Mn 3 0.645  Mn 4 0.53  Fe 2 0.78  Fe 3 0.645  Co 2 0.745  Co 3 0.61  Ni 2 0.69
    Cu 2 0.73  Cu 1 0.77  Zn 2 0.74  Ga 3 0.62  Rb 1 1.52  Sr 2 1.18  Y 3 0.90  Zr 4 0.72
    Nb 4 0.68  Nb 3 0.72  Mo 4 0.65  Mo 3 0.69  Tc 4 0.645  Ru 3 0.68  Ru 4 0.62  Rh 3 0.665
    Pd 2 0.86  Ag 1 1.15  Ag 2 0.94  Cd 2 0.95  In 3 0.80  Sn 4 0.69  Cs 1 1.67  Ba 2 1.35
    La 3 1.032  Ce 3 1.01  Ce 4 0.87  Pr 3 0.99  Nd 3 0.983  Pm 3 0.97  Sm 3 0.958  Eu 3 0.947
    Eu 2 1.17  Gd 3 0.938  Tb 3 0.923  Dy 3 0.912  Ho 3 0.901  Er 3 0.89  Tm 3 0.88  Yb 3 0.868
    Yb 2 1.02  Lu 3 0.861  Hf 4 0.71  Ta 4 0.68  Ta 3 0.72  W 4 0.66  Re 4 0.63  Os 4 0.63
    Ir 3 0.68  Ir 4 0.625  Pt 2 0.80  Pt 4 0.625  Au 1 1.37  Au 3 0.85  Hg 2 1.02  Tl 1 1.50
    Tl 3 0.885  Pb 2 1.19  Pb 4 0.775  Bi 3 1.03  Po 4 0.94  Fr 1 1.80  Ac 3 1.12  Th 4 0.94
    Pa 4 0.90  U 4 0.89  U 3 1.025
"""
# Born's radius of a cation is its ionic one plus about 0.7: Babu and Lim, J. Phys. Chem. B 103,
# 7958 (1999). A soft sphere acts as a sharp one that is smaller by 0.5. What is added for both,
# and for each unit of charge, is fitted to the energies in workflows/validation/solvents.py.
_CATION_MARGIN, _MARGIN_PER_CHARGE = 1.10, 0.09
# Ions whose outer shell is a full d shell, or nearly, bind water as if they were this much smaller.
_D_SHELL, _D_SHELL_IONS = 0.1, "Cu1 Cu2 Zn2 Ga3 Ag1 Ag2 Cd2 In3 Sn4 Au1 Au3 Hg2 Tl3 Pb4"
# A sphere shrinks by this per unit of negative charge, by the same fit. Larger anions do not.
_SHRINKING = {"O": 0.35, "F": 0.22}
# A hydrogen's sphere grows by this on a positive nitrogen or oxygen, by the same fit.
_GROWTH_OF_HYDROGEN = {"N": 0.15, "O": -0.3}
# A metal atom's sphere has at least this multiple of its covalent radius, from Cordero et al. as
# ASE has them. For platinum that is its van der Waals radius, and it closes the gaps of any metal.
_METAL_FACTOR = 1.7
# The middle of a gap in a dense crystal is about one bond from the nearest atoms. An enclosed
# atom's sphere reaches this far beyond its bonds, which leaves no solvent there.
_BEYOND_THE_GAPS = 0.48


def neutral_radii(numbers: Array | int) -> Array:
    """The soft-sphere model's radii for these atomic numbers, in bohr; NaN beyond uranium."""
    diameters = np.full(len(chemical_symbols), np.nan)
    diameters[1 : atomic_numbers["U"] + 1] = _DIAMETERS.split()
    diameters[atomic_numbers["N"]] = _NITROGEN_DIAMETER
    return _FACTOR * diameters[numbers] / 2 / Bohr


def chosen_radii(chemistry: Chemistry) -> Array:
    """Each atom's radius in bohr: `neutral_radii`, adapted for metals, ions and buried atoms."""
    numbers, radii = chemistry.numbers, neutral_radii(chemistry.numbers)
    for symbol, shrinking in _SHRINKING.items():
        radii -= chemistry.among(symbol) * chemistry.anion_charges * shrinking / Bohr
    for symbol, growth in _GROWTH_OF_HYDROGEN.items():
        radii += chemistry.is_onium_hydrogen(symbol) * growth / Bohr
    for number in np.unique(numbers[chemistry.is_metal]):
        is_element = numbers == number
        usual = min(next(iter(_ionic_radii(number)), 0), chemistry.highest_charge)
        charges = np.rint(np.where(chemistry.is_bound_cation, usual, chemistry.bare_charges))
        for charge in np.unique(charges[is_element]):
            radii[is_element & (charges == charge)] = _cation_radius(number, int(charge)) / Bohr

    bonds = chemistry.enclosing_bonds
    for number in np.unique(numbers[bonds > 0]):
        is_enclosed = (numbers == number) & (bonds > 0)
        filling = round(float(np.median(bonds[is_enclosed])) + _BEYOND_THE_GAPS, 3) / Bohr
        radii[is_enclosed] = np.maximum(radii[is_enclosed], filling)
    return radii


def _metal_radius(number: int) -> float:
    """A metal atom's radius: no less than that of Alvarez, Dalton Trans. 42, 8617 (2013)."""
    scaled, of_model = _METAL_FACTOR * covalent_radii[number], Bohr * neutral_radii(number)
    return float(np.nanmax([scaled, of_model, *vdw_radii[number : number + 1]]))


def _ionic_radii(number: int) -> dict[int, float]:
    """An element's ionic radii by charge, with its usual ion first."""
    symbol, rows = chemical_symbols[number], np.reshape(_IONIC_RADII.split(), (-1, 3))
    return {int(charge): float(radius) for name, charge, radius in rows if name == symbol}


def _cation_radius(number: int, charge: int) -> float:
    """A cation's radius. One that keeps its outer shell, like Mg⁺, is as large as its atom."""
    symbol, radii = chemical_symbols[number], _ionic_radii(number)
    if not radii or charge < min(radii):
        return _metal_radius(number)
    nearest = min(radii, key=lambda known: abs(known - charge))
    margin = _CATION_MARGIN + _MARGIN_PER_CHARGE * charge
    return radii[nearest] + margin - _D_SHELL * (f"{symbol}{nearest}" in _D_SHELL_IONS.split())
