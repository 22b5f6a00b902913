import gemmi
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.geometry import cell_to_cellpar, cellpar_to_cell
from ase.spacegroup import crystal
from loading import as_atoms, assert_same_atoms, load_text

from stdask.errors import InputError

SETTINGS = list(gemmi.spacegroup_table())
CELL_TAGS = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
CUBE = [5, 5, 5, 90, 90, 90]
OPERATIONS = "loop_\n_space_group_symop_operation_xyz\n"


def cif(symmetry, sites, cell=CUBE, columns=""):
    return "\n".join(
        [
            "data_x",
            *(f"_cell_{tag} {value}" for tag, value in zip(CELL_TAGS, cell, strict=True)),
            symmetry,
            "loop_",
            *(f"_atom_site_{tag}" for tag in f"label fract_x fract_y fract_z {columns}".split()),
            *sites,
            "",
        ]
    )


def named(name):
    return f"_symmetry_space_group_name_H-M '{name}'\n"


@pytest.mark.parametrize("seed", range(40))
def test_a_random_setting_comes_back_however_it_is_stated(tmp_path, seed):
    rng = np.random.default_rng(seed)
    group = SETTINGS[rng.integers(len(SETTINGS))]
    operations = list(group.operations())
    # Averaged over the group, any metric fits it.
    rotations = np.array([operation.rot for operation in operations]) / 24
    rough = np.diag(rng.uniform(25, 35, 3)) + rng.uniform(-6, 6, (3, 3))
    metric = (rotations.mT @ rough @ rough.T @ rotations).mean(axis=0)
    parameters = cell_to_cellpar(np.linalg.cholesky(metric))
    sites = {"Al": rng.random(3).tolist(), "Na": [0, 0, 0]}
    images = {
        (symbol, *(np.round(operation.apply_to_xyz(site), 8) % 1).round(8))
        for symbol, site in sites.items()
        for operation in operations
    }
    expected = Atoms(
        [image[0] for image in images],
        scaled_positions=[image[1:] for image in images],
        cell=cellpar_to_cell(parameters),
        pbc=True,
    )
    ways = [
        named(group.xhm()),
        named(group.xhm().replace(" ", "")) + f"_space_group_IT_number {group.number}",
        f"_space_group.name_Hall '{group.hall}'",
        OPERATIONS + "\n".join(operation.triplet() for operation in rng.permutation(operations)),
    ]
    if group.hm == gemmi.find_spacegroup_by_number(group.number).hm:
        code = group.ext.strip("\0").lower() or "?"
        ways += [
            f"_space_group_IT_number {group.number}\n_space_group.IT_coordinate_system_code {code}"
        ]
    rows = [f"{symbol}1 {x} {y} {z}" for symbol, (x, y, z) in sites.items()]
    for way in ways:
        assert_same_atoms(load_text(tmp_path, "a.cif", cif(way, rows, parameters)), expected)


@pytest.mark.parametrize(
    ("spelling", "name", "cell"),
    [
        ("P2_1/n", "P 1 21/n 1", [9, 10, 11, 90, 99, 90]),
        ("P2(1)/n", "P 1 1 21/n", [9, 10, 11, 90, 90, 99]),
        ("P 21/b", "P 1 1 21/b", [9, 10, 11, 90, 90, 99]),
        ("P 21/b 21/n 21/m", "P b n m", [9, 10, 11, 90, 90, 90]),
        ("Cmce", "C m c a", [9, 10, 11, 90, 90, 90]),
        ("P 42/m 21/n 2/m", "P 42/m n m", [9, 9, 11, 90, 90, 90]),
        ("I 41/a m d Z", "I 41/a m d:2", [9, 9, 11, 90, 90, 90]),
        ("R -3 2/m", "R -3 m:R", [9, 9, 9, 70, 70, 70]),
        ("R 3 c {rhombohedral axes}", "R 3 c:R", [9, 9, 9, 70, 70, 70]),
        ("R -3 c H", "R -3 c:H", [9, 9, 21, 90, 90, 120]),
        ("F 41/d -3 2/m (origin choice 2)", "F d -3 m:2", [29, 29, 29, 90, 90, 90]),
        ("Pa3", "P a -3", [9, 9, 9, 90, 90, 90]),
    ],
)
def test_names_as_programs_spell_them(tmp_path, spelling, name, cell):
    listed = OPERATIONS + "\n".join(
        operation.triplet() for operation in gemmi.SpaceGroup(name).operations()
    )
    by_name, by_list = (
        load_text(tmp_path, "a.cif", cif(way, ["Al 0.07 0.19 0.36"], cell))
        for way in (named(spelling), listed)
    )
    assert_same_atoms(by_name, as_atoms(by_list))


def test_atoms_come_in_the_order_of_ase(tmp_path):
    """A stored run is continued only if its atoms are in the same order."""
    sites, cell = [(0, 0, 0), (0.305, 0.305, 0)], [4.6, 4.6, 2.96, 90, 90, 90]
    rutile = crystal(["Ti", "O"], sites, spacegroup=136, cellpar=cell)
    text = cif(named("P 42/m n m"), ["Ti 0 0 0", "O 0.305(2) 0.305(2) 0"], cell)
    assert as_atoms(load_text(tmp_path, "a.cif", text)).positions == pytest.approx(rutile.positions)


@pytest.mark.parametrize(
    ("evidence", "row", "columns"),
    [("_chemical_formula_sum Si\n_cell_formula_units_Z 8", "", ""), ("", "8a", "Wyckoff_symbol")],
)
@pytest.mark.parametrize("x", [0, 0.125])
def test_the_rest_of_the_file_picks_the_origin(tmp_path, evidence, row, columns, x):
    text = cif(named("F d -3 m") + evidence, [f"Si {x} {x} {x} {row}"], columns=columns)
    assert load_text(tmp_path, "a.cif", text).formula == "Si8"


def test_a_whole_cell_under_the_name_of_its_group_stays_as_it_is(tmp_path):
    symmetry, fcc = named("F m -3 m") + OPERATIONS + "x, y, z", bulk("Al", a=5, cubic=True)
    rows = ["Al {} {} {}".format(*site) for site in fcc.get_scaled_positions()]
    assert_same_atoms(load_text(tmp_path, "a.cif", cif(symmetry, rows)), fcc)
    rows = ["Al {} {} {}".format(*site) for site in fcc.get_scaled_positions() + 0.1]
    with pytest.raises(InputError, match=r"1 of the 192 .* read with only those"):
        load_text(tmp_path, "a.cif", cif(symmetry, rows))
    assert load_text(tmp_path, "a.cif", cif(symmetry, rows), as_listed=True).formula == "Al4"


def test_the_formula_can_show_that_a_list_of_operations_is_cut_short(tmp_path):
    formula = "_chemical_formula_sum Al\n_cell_formula_units_Z 4\n"
    text = cif(named("F m -3 m") + formula + OPERATIONS + "x, y, z", ["Al 0 0 0"])
    assert load_text(tmp_path, "a.cif", text).formula == "Al4"


@pytest.mark.parametrize(
    ("symmetry", "rows", "columns", "formula"),
    [
        ("_symmetry_space_group_name_H-M F m -3 m", ["Al 0 0 0"], "", "Al4"),
        ("_chemical_formula_sum 'Ca O'", ["CA1 0 0 0", "OW 1/2 1/2 1/2"], "", "CaO"),
        ("_chemical_formula_sum 'W O'", ["W1 0 0 0", "Wat1 1/2 1/2 1/2"], "", "OW"),
        ("", ["si1 0 0 0", "Fea 0.5 0.5 0.5"], "", "FeSi"),
        (named("I m -3 m"), ["Na 0 0 0 48"], "symmetry_multiplicity", "Na2"),
        ("", ["A 0 0 0 D d", "Cg 0.5 0 0 ? dum"], "type_symbol calc_flag", "H"),
        (OPERATIONS + "'+X, +Y, +Z'\n'1/2-x, y+0.5, -z'", ["Al 0.1 0.2 0.3"], "", "Al2"),
    ],
)
def test_habits_of_programs(tmp_path, symmetry, rows, columns, formula):
    assert load_text(tmp_path, "a.cif", cif(symmetry, rows, columns=columns)).formula == formula


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (cif("_chemical_formula_sum Al\n_cell_formula_units_Z 4", ["Al 0 0 0"]), "with Z = 4"),
        (cif("_chemical_formula_sum 'Al2 O3'", ["Al 0 0 0", "O 0.5 0 0"]), "sites give AlO"),
        (cif("", ["Al 0 0 0 4"], columns="symmetry_multiplicity"), "multiplicity 4, but gives 1"),
        (cif("_cell_volume 66.4(1)", ["Al 0 0 0"]), "_cell_volume is 66.4"),
    ],
)
def test_contradictions_are_refused_unless_the_input_vouches_for_the_atoms(tmp_path, text, message):
    with pytest.raises(InputError, match=f"{message}.*system.as_listed"):
        load_text(tmp_path, "a.cif", text)
    assert message in load_text(tmp_path, "a.cif", text, as_listed=True).note


@pytest.mark.parametrize(
    ("symmetry", "site", "message"),
    [
        (named("P 21/q") + "_space_group_IT_number 14", "Al", "'P 21/q' is unknown"),
        (named("P 1") + "_space_group_IT_number 225", "Al", "does not have the number 225"),
        ("_space_group_name_Hall 'Q 9'", "Al", "not a Hall symbol"),
        (OPERATIONS + "x,y,z\n-y,x,z", "Al", "no group"),
        (OPERATIONS + "x,y,z\nx,y", "Al", "not a symmetry operation"),
        ("", "Wat1", "cannot tell the element of Wat1"),
    ],
)
def test_refusals(tmp_path, symmetry, site, message):
    with pytest.raises(InputError, match=message):
        load_text(tmp_path, "a.cif", cif(symmetry, [f"{site} 0.1 0.2 0.3"]))
