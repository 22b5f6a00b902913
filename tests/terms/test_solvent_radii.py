"""The radii that the solvent's spheres get from a structure and its charge."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc111, molecule
from ase.units import Bohr
from scipy.integrate import quad
from scipy.spatial.transform import Rotation
from scipy.special import erf
from solvents import IONS, KCAL, MEASURED, ion, rock_salt_slab
from systems import rattled

from stdask.input.input_file import load_settings
from stdask.parallel.executor import Threads
from stdask.parallel.layout import Layout
from stdask.setup.moving import MovingSetup
from stdask.setup.physics import physics
from stdask.setup.resolve import resolve
from stdask.terms.solvent.cavity import Cavity
from stdask.terms.solvent.model import SOFTNESS


def setup_of(atoms, charge=0, boundary=None, **interaction):
    system = {"structure": atoms, "charge": charge, "spin": False, "boundary": boundary}
    method = {"name": "kohn-sham", "kpoints": [1, 1, 1], "cutoff": 12, "fragment": "inf"}
    interaction["solvent"] = "water"
    return resolve(load_settings({"system": system, "method": method, "interaction": interaction}))


def radii_of(atoms, *arguments, **keys):
    """The radius of each atom's sphere, in ångström."""
    setup = setup_of(atoms, *arguments, **keys)
    return Bohr * setup.interaction.solvent.radii(setup.ions)


def apart(*parts):
    atoms = Atoms()
    for number, part in enumerate(parts):
        atoms += Atoms(part.symbols, part.positions + np.array([8 * number, 0, 0]))
    return atoms


@pytest.mark.parametrize("symbol", [name for name in IONS if IONS[name][0] > 0 and len(name) < 3])
def test_borns_energy_in_a_cation_s_sphere_is_the_measured_one(symbol):
    charge, measured = IONS[symbol]
    radius = radii_of(Atoms(symbol), charge)[0] / Bohr

    def integrand(r):
        return (1 / (1 + 77.36 * (1 + erf((r - radius) / SOFTNESS)) / 2) - 1) / r**2 / 2

    energy = quad(integrand, 0.5, 10)[0] + quad(integrand, 10, np.inf)[0]
    assert KCAL * charge**2 * energy == pytest.approx(measured, rel=0.07)


@pytest.mark.parametrize(
    "crystal",
    [
        *map(bulk, ("Pt", "Pd", "Cu", "Al", "Pb", "W", "Zn", "Na", "Cs", "Si", "Ge")),
        bulk("Sn", "diamond", 6.49),
        bulk("InSb", "zincblende", 6.48),
        bulk("ZnO", "wurtzite", 3.25, c=5.2, u=0.38),
        *(bulk(name, "rocksalt", a) for name, a in (("MgO", 4.21), ("NaCl", 5.64), ("KBr", 6.6))),
    ],
    ids=lambda crystal: crystal.get_chemical_formula(),
)
def test_a_crystal_holds_no_solvent(crystal):
    setup = setup_of(crystal)
    radii, layout = setup.interaction.solvent.radii(setup.ions), Layout.whole(setup.grid.shape)
    [share] = Threads(1).run(Cavity.of(setup.ions, radii, setup.grid, layout).share().gathered())
    assert 1 + 77.36 * share.max() < 1.1  # The permittivity, in the widest gap.


@pytest.mark.parametrize("name", [*MEASURED, "H2O", "CH3NO2", "C2H6SO", "SO2", "CCl4", "OH", "F"])
def test_a_neutral_molecule_or_radical_keeps_the_radii_of_the_published_model(name):
    uff = {"H": 2.886, "C": 3.851, "N": 3.1, "O": 3.5, "F": 3.364, "S": 4.035, "Cl": 3.947}
    atoms = molecule(name)
    assert radii_of(atoms) == pytest.approx([1.18 * uff[symbol] / 2 for symbol in atoms.symbols])
    assert "interaction.solvent_radii" not in physics(setup_of(atoms))


@pytest.mark.parametrize(
    "formulas", [("Na", "CH3COO"), ("NH4", "F"), ("Zn", "OH", "Cl"), ("Mg", "Zn", "K", "OH")]
)
def test_ions_have_the_same_radii_together_as_alone_and_in_any_order_or_direction(formulas):
    alone = np.concatenate([radii_of(ion(name), IONS[name][0]) for name in formulas])
    atoms, charge = apart(*map(ion, formulas)), sum(IONS[name][0] for name in formulas)
    atoms.positions = Rotation.random(rng=0).apply(atoms.positions)
    order = np.random.default_rng(0).permutation(len(atoms))
    assert radii_of(atoms[order], charge) == pytest.approx(alone[order])


def test_a_metal_keeps_its_radius_under_adsorbates():
    slab = fcc111("Pt", (2, 2, 3), a=3.97)
    clean = radii_of(slab, boundary="slab")
    add_adsorbate(slab, "O", 1.2, "fcc")
    add_adsorbate(slab, "K", 6.0, "ontop")
    *platinum, oxygen, potassium = radii_of(rattled(slab, 0.05), boundary="slab")
    assert platinum == pytest.approx(clean) and oxygen == pytest.approx(1.18 * 3.5 / 2)
    assert potassium == radii_of(Atoms("K"), 1)[0] < radii_of(Atoms("K"))[0]


def test_a_salt_s_metal_has_the_radius_of_its_ion():
    assert radii_of(rock_salt_slab("MgO", 4.2), boundary="slab")[0] == radii_of(Atoms("Mg"), 2)[0]


def test_a_metal_that_keeps_its_outer_electrons_keeps_its_size():
    hydrate = molecule("H2O") + Atoms("Mg", [[0, 0, 2.2]])
    assert radii_of(hydrate)[-1] == radii_of(Atoms("Mg"))[0] > radii_of(hydrate, 2)[-1]


def test_a_given_radius_holds_for_all_atoms_of_its_element():
    radii = radii_of(apart(ion("OH"), molecule("H2O")), -1, solvent_radii={"O": "1.9 angstrom"})
    assert radii[[0, 2]] == pytest.approx(1.9)


def test_radii_stay_when_a_bond_breaks_and_the_box_is_made_anew():
    moving = MovingSetup.of(first := setup_of(ion("OH"), -1))
    positions = first.ions.positions + np.array([[0, 0, 0], [0, 0, -8]])
    with pytest.warns(match="a new box is made"):
        setup = moving.moved(positions, first.grid.cell).current
    radii = setup.interaction.solvent.radii(setup.ions)
    assert Bohr * radii == pytest.approx(radii_of(ion("OH"), -1))
