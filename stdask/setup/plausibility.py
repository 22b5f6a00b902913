"""Warnings about input values that are far outside any use, most often from a mistaken unit.

Only structures are checked so, since a model's units are its own.
"""

import math

from ase.units import Bohr, GPa, Hartree, kB

from stdask.input.settings import MethodSettings, Settings
from stdask.input.tables import Table

# For each quantity: its atomic unit, and that unit's size in each unit that may have been meant.
_ENERGY = "hartree", {"eV": Hartree, "K": Hartree / kB}
_SMALL_ENERGY = "hartree", {"eV": Hartree, "meV": 1000 * Hartree}
_FORCE = "hartree/bohr", {"eV/angstrom": Hartree / Bohr}
_STRESS = "hartree/bohr^3", {"GPa": Hartree / Bohr**3 / GPa}
# The largest values without a unit that pass: 1.6 eV, 14 eV, 0.08 eV/atom, 0.25 eV/Å and 9 GPa.
_SMEARING_OF_ORBITALS, _SMEARING, _ENERGY_TOLERANCE = 0.06, 0.5, 3e-3
_MAX_FORCE, _MAX_STRESS = 4.9e-3, 3e-4
# In hartree: a smearing that is given as 1 eV or more is most likely meant as a temperature.
_TEMPERATURE = 0.036
# A value with a unit is more likely meant, and may be so many times larger.
_WITH_UNIT = 10
# The largest scf.tolerance that passes. A density with this residual is no better than a guess.
_TOLERANCE = 0.05
# The least halo and spacing that pass, in bohr: shorter than a bond, and finer than any ion needs.
_HALO, _SPACING = 2.0, 0.03


def unit_doubts(settings: Settings, has_orbitals: bool) -> list[str]:
    method, scf, relax = settings.method, settings.scf, settings.relax
    most_smearing = _SMEARING_OF_ORBITALS if has_orbitals else _SMEARING
    is_meant = method.has_unit("smearing") or method.smearing == settings.md.temperature
    if method.is_hot and is_meant:
        most_smearing = math.inf
    doubts = [
        *_too_large("method.smearing", method, most_smearing, _ENERGY),
        *_too_large("scf.energy_tolerance", scf, _ENERGY_TOLERANCE, _SMALL_ENERGY),
        *_too_large("relax.max_force", relax, _MAX_FORCE, _FORCE),
        *_too_large("neb.max_force", settings.neb, _MAX_FORCE, _FORCE),
        *_too_large("eos.max_force", settings.eos, _MAX_FORCE, _FORCE),
        *_too_large("relax.max_stress", relax, _MAX_STRESS, _STRESS),
        *_too_short("method.halo", method, _HALO),
        *_too_short("grid.spacing", settings.grid, _SPACING),
    ]
    is_given = method.has_unit("smearing") and settings.leaves_open("method.occupation")
    if is_given and _TEMPERATURE < method.smearing <= _WITH_UNIT * most_smearing:
        doubts.append(
            "method.smearing is a Gaussian width, and no temperature; for hot electrons set "
            'method.occupation = "fermi-dirac", or else "gaussian"'
        )
    if scf.tolerance > _TOLERANCE and not scf.energy_tolerance:
        doubts.append(
            f"scf.tolerance = {scf.tolerance:g} ends the loop at once: it is the share of the "
            "electrons that may still move. For an energy, set scf.energy_tolerance"
        )
    return doubts


def unused_keys(settings: Settings, has_orbitals: bool) -> list[str]:
    doubts = []
    if has_orbitals and settings.method.accuracy != MethodSettings.model_fields["accuracy"].default:
        doubts.append(
            f'method.accuracy is not used by "{settings.method.name}", whose accuracy follows '
            "from method.cutoff, method.kpoints and scf.tolerance"
        )
    if settings.relax.max_stress and not settings.relax.cell:
        doubts.append("relax.max_stress is not used, for the cell is fixed; set relax.cell = true")
    return doubts


def _too_large(
    name: str, table: Table, most: float, dimension: tuple[str, dict[str, float]]
) -> list[str]:
    key, (atomic, others) = name.partition(".")[2], dimension
    value, (usual, size) = getattr(table, key) or 0, next(iter(others.items()))
    if value <= most * (_WITH_UNIT if table.has_unit(key) else 1):
        return []
    amount = f"{value * size:.4g} {usual}, which is far beyond the usual"
    if table.has_unit(key):
        return [f"{name} is {amount}; check its unit"]
    meant = next((unit for unit, factor in others.items() if value / factor <= most), usual)
    advice = f'write its unit, as in "{value:g} {meant}"'
    return [f"{name} = {value:g} is in {atomic}, and so {amount}; {advice}"]


def _too_short(name: str, table: Table, least: float) -> list[str]:
    key = name.partition(".")[2]
    value = getattr(table, key)
    if not isinstance(value, float) or value >= least or table.has_unit(key):
        return []
    return [
        f"{name} = {value:g} is in bohr, and so {value * Bohr:.3g} angstrom, which is far below "
        f'the usual; write its unit, as in "{value:g} nm"'
    ]
