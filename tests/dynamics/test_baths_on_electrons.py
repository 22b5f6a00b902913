"""The thermostat and the barostat on the forces and the stress of `wang-teter`.

The runs are too short for statistics, which `test_ensembles.py` has.
"""

import numpy as np
import pytest
from ase.build import bulk
from ase.units import Bohr, GPa, Hartree
from classical import KELVIN

import stdask

GIGAPASCAL = GPa * Bohr**3 / Hartree


def aluminium(**md):
    system = {"structure": bulk("Al", a=4.0, cubic=True)}
    method, grid = {"name": "wang-teter"}, {"shape": [12, 12, 12]}
    return stdask.md({"system": system, "method": method, "grid": grid, "md": md})


def test_the_thermostat_accounts_for_the_heat_that_it_gives():
    result = aluminium(steps=8, temperature="600 K", timestep="4 fs", thermostat_time="10 fs")
    kinetic = (result.masses * result.step_velocities**2).sum(["atom", "component"]).values / 2
    assert result.step_temperature.values == pytest.approx(2 * kinetic / 9)
    assert result.step_temperature.values[0] == pytest.approx(600 * KELVIN)
    total = result.step_energy.values + kinetic
    assert np.ptp(result.step_conserved_energy.values) < 0.03 * np.ptp(total)


def test_one_swing_of_the_barostat_averages_to_the_set_pressure():
    keys = {"timestep": "4 fs", "barostat_time": "0.25 ps"}
    result = aluminium(steps=13, ensemble="npt", pressure="1 GPa", **keys)
    volumes = np.linalg.det(result.step_cell.values)
    virial = -np.trace(result.step_stress.values, axis1=1, axis2=2) / 3
    pressures = (virial + 3 * result.step_temperature.values / volumes) / GIGAPASCAL
    assert pressures[0] > 2
    assert pressures[1:].mean() == pytest.approx(1, abs=0.1)
    assert np.ptp(result.step_conserved_energy.values) < 0.03 * np.ptp(result.step_energy.values)
