"""Phonons from classical forces, against closed forms and against ASE's own finite differences."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import add_adsorbate, bulk, fcc111, make_supercell, molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.neighborlist import neighbor_list
from ase.optimize import BFGS
from ase.vibrations import Vibrations
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from stdask.errors import InputError
from stdask.input.settings import Settings
from stdask.input.tables import validate
from stdask.job.studies.phonons import spectrum
from stdask.job.studies.phonons.study import Phonons
from stdask.job.studies.phonons.supercell import default_repeats
from stdask.storage.answers import Answer
from stdask.system.lattice import reduction
from stdask.system.structure import DALTON

STIFFNESS = 0.02  # of a spring, in hartree/bohr²
KOHN_SHAM = {"name": "kohn-sham", "cutoff": 6}


@pytest.fixture(autouse=True)
def coarse_mesh(monkeypatch):
    monkeypatch.setattr(spectrum, "_MESH_MODES", 4000)


def atoms_at(setup, positions):
    structure = setup.structure
    cell = structure.cell * units.Bohr
    return Atoms(structure.numbers, positions * units.Bohr, cell=cell, pbc=structure.pbc)


def emt(setup, positions):
    return EMT().get_forces(atoms_at(setup, positions)) * units.Bohr / units.Hartree


def springs(length, stiffness=lambda setup, first, second: STIFFNESS):
    """The forces of relaxed springs between all atoms that are about `length` ångström apart."""

    def forces(setup, positions):
        first, second, bonds = neighbor_list("ijD", atoms_at(setup, positions), 1.1 * length)
        stretch = (1 - length / np.linalg.norm(bonds, axis=1)) * stiffness(setup, first, second)
        total = np.zeros_like(positions)
        np.add.at(total, first, stretch[:, None] * bonds / units.Bohr)
        return total

    return forces


class Classical:
    """Stands in for a study's `Solve`, with forces that cost nothing."""

    def __init__(self, base, forces):
        self.base, self.forces, self.remark = base, forces, lambda line: None

    def __call__(self, placements, on=None):
        forces = [self.forces(on or self.base, place.positions) for place in placements]
        return [Answer(index=0, forces=each, measured={"gap": 0.0}) for each in forces]


def planned(atoms, method=None, system=None, grid=None, scf=None, **table):
    tables = {
        "system": {"structure": atoms, **(system or {})},
        "method": method or {"name": "wang-teter"},
        "grid": grid or {},
        "scf": scf or {},
        "phonons": table,
    }
    study = Phonons(validate(Settings, tables))
    return study, study.plan(study.base(study.settings))


def computed(atoms, forces, method=None, system=None, **table):
    """The variables and attributes of the result, in one dict."""
    study, plan = planned(atoms, method, system, **table)
    result = study.compute(plan.unit, Classical(plan.unit, forces))
    return {name: value.data for name, value in result.variables.items()} | result.attributes


def at(result, label):
    return result["frequencies"][{name: index for index, name in result["labels"]}[label]]


def relaxed(atoms):
    atoms.calc = EMT()
    BFGS(atoms, logfile=None).run(fmax=1e-5)
    return atoms


def by_ase(atoms, tmp_path):
    vibrations = Vibrations(atoms, name=str(tmp_path / "vibrations"))
    vibrations.run()
    energies = vibrations.get_energies() / units.Hartree
    return energies.real - energies.imag


def skewed_and_turned(atoms):
    atoms = make_supercell(atoms, [[1, 0, 0], [1, 1, 0], [0, -1, 1]])
    turn = Rotation.random(random_state=3).as_matrix()
    atoms.set_cell((atoms.cell @ turn).round(4) * [1, 1, -1], scale_atoms=True)
    return atoms


ALUMINIUM, NEAREST = bulk("Al", a=4.05), 4.05 / 2**0.5
UNIT = (STIFFNESS / (ALUMINIUM.get_masses()[0] * DALTON)) ** 0.5


@pytest.mark.parametrize(
    ("atoms", "table"),
    [
        (ALUMINIUM, {"supercell": [3, 3, 3]}),
        (skewed_and_turned(ALUMINIUM), {"supercell": [3, 3, 3]}),
        (bulk("Al", a=4.05, cubic=True), {"primitive": True, "supercell": [2, 2, 2]}),
    ],
    ids=["primitive", "skewed, turned and mirrored", "conventional"],
)
def test_springs_in_a_face_centred_lattice_give_the_closed_form(atoms, table):
    result = computed(atoms, springs(NEAREST), **table)
    assert not result["qpoints"][0].any() and not result["frequencies"][0].any()
    for label, squares in {"X": [4, 4, 8], "L": [2, 2, 8], "W": [4, 6, 6]}.items():
        assert at(result, label) == pytest.approx(UNIT * np.sqrt(squares), rel=1e-3)
    levels, dos = result["frequency"], result["phonon_dos"]
    assert np.trapezoid(dos, levels) == pytest.approx(3, rel=2e-3)
    assert np.trapezoid(dos * levels**2, levels) == pytest.approx(12 * UNIT**2, rel=2e-3)
    # The first quantum correction to the classical heat capacity depends on that moment alone.
    heat = result["temperature"][-1] * units.kB / units.Hartree
    assert result["heat_capacity"][-1] == pytest.approx(3 - (UNIT / heat) ** 2, rel=2e-3)
    assert result["warnings"] == [] and result["lo_to_splitting"] == "none"


def test_forces_from_the_grid_change_no_frequency():
    def with_ripple(setup, positions):
        return springs(NEAREST)(setup, positions) + 2e-4 * np.sin(ripple * positions + [1, 2, 3])

    ripple = 2 * np.pi * 10 / (4.05 / 2 / units.Bohr)
    result = computed(ALUMINIUM, with_ripple, supercell=[2, 2, 2])
    assert at(result, "X") == pytest.approx(UNIT * np.sqrt([4, 4, 8]), rel=1e-4)


def test_a_path_that_starts_elsewhere_still_has_gamma_first():
    result = computed(ALUMINIUM, springs(NEAREST), supercell=[2, 2, 2], path="XL,WG")
    assert not result["qpoints"][0].any() and result["labels"][0] == [1, "X"]
    assert at(result, "L") == pytest.approx(UNIT * np.sqrt([2, 2, 8]), rel=1e-4)


def test_magnetic_order_lowers_the_symmetry():
    def by_spins(setup, first, second):
        return STIFFNESS * (1 + 0.2 * setup.moments[first] * setup.moments[second])

    atoms, system = bulk("Al", a=4.05, cubic=True), {"magnetic_moments": [1, -1, -1, 1]}
    arguments = (atoms, springs(NEAREST, by_spins), KOHN_SHAM, system)
    result, plain = (
        computed(*arguments, supercell=[2, 2, 2], symmetry=symmetry) for symmetry in (True, False)
    )
    assert result["frequencies"] == pytest.approx(plain["frequencies"], abs=1e-4 * UNIT)
    assert len(np.unique((result["frequencies"][0] / UNIT).round(3))) > 3


def test_an_unstable_crystal_says_so_and_leaves_those_modes_out():
    def pushed(setup, positions):
        return springs(2.8)(setup, positions)

    result = computed(bulk("Al", "sc", a=2.7), pushed, supercell=[2, 2, 2])
    assert at(result, "X")[0] == pytest.approx(-UNIT * (4 * 0.1 / 2.7) ** 0.5, rel=1e-3)
    [warning] = result["warnings"]
    assert "imaginary" in warning and "no minimum" in warning
    kept = 3 * (1 - result["imaginary_share"])
    assert result["heat_capacity"][-1] == pytest.approx(kept, rel=0.02) and kept < 2.9


def test_a_molecule_has_ases_modes_and_six_zeros(tmp_path):
    atoms = relaxed(Atoms("Al3", [[0, 0, 0], [2.4, 0, 0], [1.1, 2, 0.3]], masses=[27, 27, 54]))
    expected = by_ase(atoms, tmp_path)[-3:]
    wrapped = atoms.copy()
    wrapped.cell, wrapped.pbc = [15, 16, 17], True
    wrapped.translate([-1, -1, 0])
    for structure in (atoms, wrapped):
        result = computed(structure, emt, KOHN_SHAM)
        assert result["frequencies"].tolist() == [pytest.approx([0] * 6 + [*expected], rel=1e-3)]
        assert result["zero_point_energy"] == pytest.approx(expected.sum() / 2, rel=1e-3)
        assert np.abs(atoms.get_masses() @ result["mode_displacements"][6:]).max() < 1e-6


def test_a_stretched_linear_molecule_has_five_zeros_and_a_warning():
    atoms = Atoms("Al3", [[0, 0, 0], [1.45, 1.45, 1.47], [2.9, 2.9, 2.9]])
    result = computed(atoms, springs(2.4), KOHN_SHAM)
    frequencies = result["frequencies"][0]
    assert np.count_nonzero(frequencies == 0) == 5
    assert frequencies[-2:] == pytest.approx(UNIT * np.sqrt([1, 3]), rel=1e-3)
    assert "not quite relaxed" in result["warnings"][0]
    with pytest.raises(InputError, match=r"not relaxed: .* feels 0\.9.* `stdask relax`"):
        computed(atoms, springs(2.4, lambda *_: 0.08), KOHN_SHAM)


def test_a_slabs_fixed_atoms_stay_at_rest(tmp_path):
    slab = fcc111("Al", (2, 2, 2), vacuum=6, periodic=True)
    add_adsorbate(slab, "Al", 2.0, "fcc")
    slab.constraints = [FixAtoms(range(8))]
    result = computed(relaxed(slab), emt, supercell=[1, 1, 1])
    assert result["frequencies"][0] == pytest.approx(by_ase(slab, tmp_path), rel=1e-3)
    assert not result["mode_displacements"][:, :8].any() and not result["qpoints"][:, 2].any()


def test_a_wire_twists_freely():
    ring = [[np.cos(angle), np.sin(angle), 0] for angle in np.pi * 2 / 3 * np.arange(3)]
    wire = Atoms("Al3", np.array(ring) * 2.6 / 3**0.5, cell=[14, 15, 2.6], pbc=[0, 0, 1])
    result = computed(wire, springs(2.55), system={"boundary": "wire"})
    assert result["supercell"] == [1, 1, 4] and result["qpoint_mesh"][:2] == [1, 1]
    assert np.count_nonzero(result["frequencies"][0] == 0) == 4


SALT = bulk("NaCl", "rocksalt", a=5.6)
CHARGES = {"born_charges": {"Na": 1.1, "Cl": -1.1}, "permittivity": 2.5}


def test_born_charges_split_the_modes_as_lyddane_sachs_and_teller_say(tmp_path):
    def salt(atoms=SALT, **table):
        return computed(atoms, springs(2.8), KOHN_SHAM, supercell=[2, 2, 2], **table)

    plain = salt()
    assert plain["lo_to_splitting"] == "lacking" and "LO-TO" in plain["warnings"][0]
    (tmp_path / "BORN").write_text(
        "14.4\n2.5 0 0 0 2.5 0 0 0 2.5\n1.1 0 0 0 1.1 0 0 0 1.1\n-1.1 0 0 0 -1.1 0 0 0 -1.1\n"
    )
    volume, inverse_mass = SALT.get_volume() / units.Bohr**3, sum(1 / SALT.get_masses() / DALTON)
    transverse = 2 * STIFFNESS * inverse_mass
    longitudinal = transverse + 4 * np.pi * 1.1**2 / 2.5 / volume * inverse_mass
    expected = np.sqrt([0, 0, 0, transverse, transverse, longitudinal])
    for result in (salt(born_file=tmp_path / "BORN"), salt(skewed_and_turned(SALT), **CHARGES)):
        assert result["lo_to_splitting"] == "included"
        at_gamma = result["frequencies"][~result["qpoints"].any(axis=1)]
        assert len(at_gamma) == 3 and np.allclose(at_gamma, expected, rtol=1e-3, atol=0)


def test_symmetry_tells_which_crystals_are_polar():
    def splitting(atoms):
        return planned(atoms, KOHN_SHAM, supercell=[1, 1, 1])[1].lo_to_splitting(has_gap=True)

    assert splitting(bulk("Si", cubic=True)) == "none"
    chain = [[0.26, 0, 1 / 3], [0, 0.26, 2 / 3], [-0.26, -0.26, 0]]
    helices = Atoms("Si3", scaled_positions=chain, cell=[4.4, 4.4, 5.9, 90, 90, 120], pbc=True)
    assert splitting(helices) == "lacking"  # as selenium, though all atoms are alike


def test_the_supercell_gets_what_was_given_for_the_cell():
    atoms = bulk("Al", "bcc", a=3.2, cubic=True)
    system = {"magnetic_moments": [2, -1], "magnetization": 1, "charge": 1, "repeat": [1, 1, 2]}
    method, grid = KOHN_SHAM | {"kpoints": [8, 7, 3]}, {"shape": [14, 14, 30]}
    supercell = planned(atoms, method, system, grid, supercell=[2, 3, 1])[1].supercell
    assert supercell.grid.shape == (28, 42, 30) and supercell.method.mesh == (4, 3, 3)
    assert supercell.particles == 6 * 11 and supercell.fermions.filling.magnetization == 6
    is_corner = np.rint(supercell.structure.positions[:, 0] * units.Bohr / 1.6) % 2 == 0
    assert supercell.moments.tolist() == np.where(is_corner, 2, -1).tolist()


def test_a_large_supercell_is_not_cut():
    supercell = planned(bulk("Si"), KOHN_SHAM | {"basis": "dzp"}, supercell=[1, 1, 100])[
        1
    ].supercell
    assert not supercell.method.is_cut


@pytest.mark.parametrize(
    ("atoms", "repeats"),
    [
        (bulk("Al", cubic=True), (3, 3, 3)),
        (skewed_and_turned(ALUMINIUM), (4, 4, 4)),
        (bulk("Al", "hcp", a=3.2), (4, 4, 2)),
        (fcc111("Al", (1, 2, 2), vacuum=3.5, orthogonal=True, periodic=True), (4, 4, 1)),
        (bulk("Al", "diamond", a=5.43), (4, 4, 4)),
    ],
)
def test_the_default_supercell(atoms, repeats):
    crystal = planned(atoms, supercell=[2, 1, 1])[1].displacements.crystal
    assert default_repeats(crystal.cell, crystal.periodic, len(atoms)) == repeats


@settings(max_examples=6)
@given(st.integers(0, 1000))
def test_no_image_in_a_default_supercell_is_nearer_than_ten_angstrom(seed):
    random = np.random.default_rng(seed)
    shear = np.eye(3) + np.triu(random.uniform(-2, 2, (3, 3)), 1)
    cell = shear * random.uniform(5, 25, 3)
    larger = cell * np.c_[list(default_repeats(cell, [True] * 3, 2))]
    assert np.linalg.norm(reduction(larger) @ larger, axis=1).min() * units.Bohr >= 10


@pytest.mark.parametrize(
    ("atoms", "keys", "cause"),
    [
        (molecule("Na2"), {"supercell": [2, 1, 1]}, "must be 1 along a"),
        (Atoms("Al"), {}, "lone atom"),
        (ALUMINIUM, {}, "holds one atom"),
        (ALUMINIUM, {"supercell": [20, 20, 20]}, "8,000 atoms"),
        (ALUMINIUM, {"displacement": "1 angstrom"}, "between 0.001 and 0.2"),
        (ALUMINIUM, {"path": "GQ"}, "this face-centred cubic lattice has"),
        (ALUMINIUM, {"fixed": [0]}, "all atoms are fixed"),
        (ALUMINIUM, {"method": {"name": "st5"}}, "has no forces"),
        (ALUMINIUM, {"scf": {"energy_tolerance": 1e-4}}, "too early"),
        (ALUMINIUM, {"permittivity": 3}, "need each other"),
        (ALUMINIUM, {"born_file": __file__}, "cannot read it"),
        (SALT, CHARGES | {"born_charges": [1, 1], "method": KOHN_SHAM}, "add up to zero"),
        (SALT, CHARGES | {"born_charges": {"Na": 1}, "method": KOHN_SHAM}, "must name Cl, Na"),
        (SALT, CHARGES | {"permittivity": [[1, 2], [3, 4]]}, "3 rows of 3"),
    ],
)
def test_bad_input_is_refused_before_any_work(atoms, keys, cause):
    with pytest.raises(InputError, match=cause):
        planned(atoms, **{"supercell": [1, 1, 1]} | keys)


def test_the_plan_names_the_space_group():
    plan = planned(bulk("Al", "hcp", a=2.9), supercell=[2, 1, 1])[1]
    assert dict(plan.rows())["symmetry"] == "space group P6_3/mmc (194)"
