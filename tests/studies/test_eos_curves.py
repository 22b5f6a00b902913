"""The scans and the fit of an equation of state, on ASE's EMT and on curves in closed form."""

import numpy as np
import pytest
from ase.build import bulk, fcc100, molecule
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.filters import FrechetCellFilter
from ase.geometry import cell_to_cellpar
from ase.optimize import BFGS
from ase.units import Bohr, Hartree
from hypothesis import given
from hypothesis import strategies as st
from studies.model_forces import computed

from stdask.errors import InputError, RunError
from stdask.job.studies.eos.fit import BirchMurnaghan
from stdask.job.studies.eos.study import VolumeCurve


class OfVolume(Calculator):
    """An energy and a magnetic moment that depend on the volume alone."""

    implemented_properties = ("energy", "forces", "stress")

    def __init__(self, energy, moment=lambda volume: 0.0, stress_error=0.0):
        super().__init__()
        self.energy, self.moment, self.stress_error = energy, moment, stress_error

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        volume = atoms.get_volume()
        slope = (self.energy(volume + 1e-5) - self.energy(volume - 1e-5)) / 2e-5
        self.results = {
            "energy": self.energy(volume),
            "forces": np.zeros((len(atoms), 3)),
            "stress": (slope + self.stress_error) * np.array([1, 1, 1, 0, 0, 0]),
            "magmom": self.moment(volume),
        }


def well(volume, centre=16.0):
    """In eV: a bulk modulus of 0.5 eV/Å³ at 16 Å³."""
    return 0.5 * 16 / 2 * np.log(volume / centre) ** 2


def magnet(collapse):
    """Below the volume `collapse`, a state without a moment has the lower energy."""
    offset = well(collapse) - well(collapse, 15.7)
    return OfVolume(
        lambda volume: min(well(volume), well(volume, 15.7) + offset),
        lambda volume: 2.0 * (volume > collapse),
    )


def aluminium(volume):
    return bulk("Al", a=np.cbrt(4 * volume))


@given(st.floats(1e-5, 0.02), st.floats(2, 7), st.floats(30, 1e5), st.floats(0.97, 1.03))
def test_the_fit_finds_the_parameters_of_any_curve(modulus, derivative, volume, middle):
    exact = BirchMurnaghan(-7 * volume, modulus, derivative, volume)
    volumes = middle * volume * np.linspace(0.94, 1.06, 7)
    fit = BirchMurnaghan.fitted(volumes, exact.energies(volumes))
    assert fit == pytest.approx(exact, rel=1e-3)
    rises = exact._replace(energy=0).energies(np.multiply.outer([1.00001, 0.99999], volumes))
    pressures = (rises[1] - rises[0]) / (2e-5 * volumes)
    assert exact.pressures(volumes) == pytest.approx(pressures, abs=1e-7 * modulus)


@pytest.mark.parametrize("start", [11.0, 16.2, 22.0])
def test_the_range_moves_to_the_minimum(start):
    curve = computed(VolumeCurve, aluminium(start), OfVolume(well))
    assert curve.converged and curve.warnings == []
    assert curve.volume * Bohr**3 == pytest.approx(16, rel=1e-4)
    assert curve.bulk_modulus * Hartree / Bohr**3 == pytest.approx(0.5, rel=2e-3)
    assert curve.bulk_modulus_derivative == pytest.approx(2, abs=0.1)
    assert curve.frame_volume[0] < curve.volume < curve.frame_volume[-1]
    assert abs(np.linalg.det(curve.cell)) == pytest.approx(curve.volume)
    assert (len(curve.solve.rounds) == 1) == (start == 16.2)


def test_shape_and_atoms_relax_at_each_volume():
    crystal = bulk("Al", "hcp", a=2.78, c=4.8)
    crystal.positions[1] += [0.1, 0.05, 0]
    curve, scaled = (computed(VolumeCurve, crystal, eos={"relax": r}) for r in ("auto", False))
    crystal.calc = EMT()
    BFGS(FrechetCellFilter(crystal), logfile=None).run(1e-3)
    assert curve.relaxed and not scaled.relaxed
    assert curve.volume * Bohr**3 == pytest.approx(crystal.get_volume(), rel=1e-3)
    assert curve.energy * Hartree == pytest.approx(crystal.get_potential_energy(), abs=3e-4)
    assert scaled.energy * Hartree > crystal.get_potential_energy() + 0.01
    assert np.diff(curve.frame_volume) == pytest.approx(0.02 * curve.frame_volume[3], rel=1e-6)


def test_a_method_without_orbitals_keeps_the_symmetry_that_its_grid_lacks():
    class Sheared(EMT):
        def calculate(self, *arguments):
            super().calculate(*arguments)
            self.results["stress"] = self.results["stress"] + [0, 0, 0, 0, 0, 2e-3]

    curve = computed(VolumeCurve, bulk("Al", "hcp", a=2.83, c=4.8), Sheared())
    a, b, c, *angles = cell_to_cellpar(curve.cell)
    assert [b / a, *angles] == pytest.approx([1, 90, 90, 120], abs=1e-7)
    assert c / a < 1.62  # from 1.70, so the shape has still relaxed


def test_an_unbound_crystal_is_not_followed_outwards():
    with pytest.raises(RunError, match=r"between 94\.00 and 106\.00 .* not in bohr"):
        computed(VolumeCurve, aluminium(100), OfVolume(lambda volume: -0.03 * volume))


def test_an_odd_derivative_gets_a_hint():
    odd = BirchMurnaghan(0, 0.5, 12, 16)
    [note] = computed(VolumeCurve, aluminium(16), OfVolume(odd.energies)).warnings
    assert "derivative of 12.0" in note and "kpoints" in note


def test_a_collapse_of_the_moment_is_left_out_of_the_fit():
    curve = computed(VolumeCurve, aluminium(16), magnet(collapse=15.4))
    assert curve.converged and curve.frame_volume[0] * Bohr**3 > 15.4
    assert curve.bulk_modulus * Hartree / Bohr**3 == pytest.approx(0.5, rel=2e-3)


def test_a_collapse_beside_the_minimum_is_not_converged():
    curve = computed(
        VolumeCurve, aluminium(16), OfVolume(well, lambda volume: 2.0 * (volume > 15.9))
    )
    assert curve.spin_jump and not curve.converged


def test_stresses_that_contradict_the_energies_get_a_warning():
    curve = computed(VolumeCurve, aluminium(16), OfVolume(well, stress_error=0.01))
    assert curve.volume_by_stress * Bohr**3 == pytest.approx(16 * np.exp(-0.02), rel=1e-3)
    assert "differs by -2.0% from the fit's" in curve.warnings[0]


def test_scattered_energies_get_a_warning():
    noisy = OfVolume(lambda volume: well(volume) + 1e-3 * np.sin(round(volume, 2) ** 3))
    assert "scatter about the fit" in computed(VolumeCurve, aluminium(16), noisy).warnings[0]


def test_a_curve_without_a_minimum_is_not_fitted():
    with pytest.raises(RunError, match="no smooth minimum"):
        computed(VolumeCurve, aluminium(8), OfVolume(lambda volume: 1 / volume))


@pytest.mark.parametrize(
    ("atoms", "tables", "cause"),
    [
        (molecule("H2"), {}, "needs a crystal"),
        (fcc100("Al", (1, 1, 2), vacuum=6, periodic=True), {}, "vacuum along c"),
        (aluminium(16), {"eos": {"range": 6}}, "share of the volume"),
        (aluminium(16), {"eos": {"points": 4}}, "between 5 and"),
        (aluminium(16), {"eos": {"relax": True}, "method": {"name": "st5"}}, "has no forces"),
    ],
)
def test_what_has_no_equation_of_state_is_refused(atoms, tables, cause):
    with pytest.raises(InputError, match=cause):
        computed(VolumeCurve, atoms, **tables)
