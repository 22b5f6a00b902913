"""Which of libxc's functionals are taken, and how they fare in vacuum."""

import numpy as np
import pytest
from ase.build import bulk, molecule
from cases import grid_points
from pseudopotential_files import Ion
from systems import kohn_sham
from whole_cases import boxed

import stdask
from stdask.errors import InputError, StdaskWarning
from stdask.input.input_file import load_settings
from stdask.parallel.executor import Threads
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.setup.resolve import resolve
from stdask.system.grid import Grid
from stdask.terms.parts import Density
from stdask.terms.xc import libxc_library
from stdask.terms.xc.functional import functional_named
from stdask.terms.xc.semilocal import Semilocal

libxc = pytest.importorskip("pyscf.dft.libxc")

REFUSED = {
    "van der Waals": "gga_xc_beefvdw gga_x_beefvdw gga_x_optb88_vdw gga_x_optb86b_vdw gga_x_c09x "
    "gga_x_optpbe_vdw gga_x_lv_rpw86 gga_x_b86_r",
    "dispersion": "gga_xc_b97_d gga_xc_b97_3c gga_xc_opbe_d gga_x_ssb_d gga_x_s12g",
    "temperature": "lda_xc_ksdt lda_xc_corrksdt lda_xc_gdsmfb",
    "range-separated": "lda_x_erf lda_x_yukawa lda_c_pmgb06 gga_x_hjs_pbe gga_x_wpbeh gga_x_ityh "
    "gga_x_sfat gga_c_lypr gga_x_pbe_erf_gws",
    "number of electrons": "lda_x_rae gga_x_lambda_lo_n",
    "part of a hybrid": "gga_c_bmk gga_c_n12_sx gga_c_sogga11_x",
    "part of a meta-GGA": "gga_c_scan_e0 gga_c_tau_hcth",
}
SOUND = [
    "gga_x_b86+gga_c_pbe",
    "gga_x_b86_mgc+gga_c_pbe",
    "gga_x_rpw86+gga_c_pbe",
    "gga_x_pbe_r+lda_c_pw",
    "gga_x_optx+gga_c_lyp",
    "gga_x_am05+gga_c_am05",
    "gga_x_hcth_a+gga_c_hcth_a",
    "gga_x_b88",
    "gga_xc_hcth_407",
    "gga_xc_b97_gga1",
    "lda_xc_teter93",
    "lda_x_rel+lda_c_vwn_rpa",
]


def set_up(xc):
    system = {"cell": [12] * 3, "jellium_sphere": {"rs": 2, "electrons": 2}}
    return resolve(load_settings({"system": system, "interaction": {"xc": xc}}))


@pytest.mark.parametrize("cause", REFUSED)
def test_a_part_of_a_functional_is_refused_with_the_cause(cause):
    for name in REFUSED[cause].split():
        with pytest.raises(InputError, match=f"interaction.xc: {name} .*{cause}"):
            set_up(f"{name}+lda_c_pw")


@pytest.mark.parametrize("xc", SOUND)
def test_a_sound_functional_is_taken_without_a_warning(xc):
    assert set_up(xc).interaction.xc == xc


@pytest.mark.parametrize(
    ("xc", "doubt"),
    [
        ("gga_x_ak13+lda_c_pw", "gga_x_ak13 is ill-behaved where the density vanishes"),
        ("lda_x+lda_c_rpa", "lda_c_rpa is ill-behaved"),
        ("lda_x+lda_c_xalpha", "α = 1"),
        ("gga_c_pbe", "has no exchange"),
        ("lda_x+gga_x_b88+gga_c_lyp", "counts exchange more than once"),
        ("gga_xc_hcth_93+gga_c_pbe", "counts correlation more than once"),
    ],
)
def test_a_doubtful_functional_is_taken_with_a_warning(xc, doubt):
    with pytest.warns(StdaskWarning, match=doubt):
        set_up(xc)


@pytest.mark.parametrize("name", ["BEEF-vdW", "SLA PW OBK8 NOGC VDW1", "KZK", "gga_xc_b97_d"])
def test_a_file_s_header_does_not_bring_in_a_part_of_a_functional(name, tmp_path):
    (tmp_path / "Al.upf").write_text(Ion("Al", 3).upf2().replace('"PZ"', f'"{name}"'))
    system = {"structure": bulk("Al"), "pseudopotentials": tmp_path}
    with pytest.raises(InputError, match=r"interaction\.xc"):
        resolve(load_settings({"system": system, "method": {"name": "kohn-sham"}}))


@pytest.mark.parametrize("spins", [1, 2])
@pytest.mark.parametrize("name", ["gga_x_g96", "gga_x_ncap", "gga_xc_th3", "gga_x_b88+gga_c_lyp"])
def test_an_atom_s_tail_has_the_energy_that_pyscf_gives_without_a_floor(name, spins):
    grid = Grid(20 * np.eye(3), (48,) * 3, (False,) * 3, np.zeros(3))
    vectors = grid_points(grid.cell, grid.shape).reshape(-1, 3).T - 10
    softened = np.sqrt((vectors**2).sum(axis=0) + 1.5**2)
    # The minority spin dies away faster.
    decays = np.array([2.2, 2.6])[:spins, None]
    n = 6 * np.exp(-decays * softened)
    exact = np.concatenate([n[:, None], (-decays * n / softened)[:, None] * vectors], axis=1)
    per_particle, *_ = libxc.eval_xc(name, exact.squeeze(), spin=spins - 1)

    layout, parts = Layout.whole(grid.shape), (n.sum(axis=0), n[0] - n[-1])[:spins]
    density = Density.of(*(Field.from_array(part.reshape(grid.shape), layout) for part in parts))
    [energy] = Threads(1).run(Semilocal(grid, functional_named(name))(density)[0])
    assert energy == pytest.approx((n @ per_particle).sum() * grid.point_volume, abs=1e-4)


def test_hydrogen_converges_with_gill_s_exchange():
    tables = kohn_sham(boxed(molecule("H2"), 6.5), "builtin", 20, xc="gga_x_g96+gga_c_lyp")
    with pytest.warns(StdaskWarning, match="ill-behaved|was made for"):
        gill = stdask.run(tables | {"scf": {"max_iterations": 15}})
    with pytest.warns(StdaskWarning, match="was made for"):
        becke = stdask.run(tables | {"interaction": {"xc": "gga_x_b88+gga_c_lyp"}})
    assert gill.converged
    # PySCF's difference, with this pseudopotential and the aug-cc-pVTZ basis.
    assert gill.energy - becke.energy == pytest.approx(-3.25e-3, abs=3e-4)


@pytest.mark.parametrize("name", ["PBEsol", "rpbe", "revPBE", "blyp"])
def test_a_usual_name_means_what_it_does_to_pyscf_and_has_dispersion(name):
    tables = {
        "system": {"structure": molecule("H2"), "gaussian_nuclei": {"H": 0.3}},
        "interaction": {"xc": name, "dispersion": "d3"},
    }
    xc = resolve(load_settings(tables)).interaction.xc
    assert libxc.parse_xc(xc) == libxc.parse_xc(name)


def test_without_libxc_the_error_has_the_line_that_installs_it(monkeypatch):
    monkeypatch.setattr(libxc_library, "find_spec", lambda name: None)
    libxc_library.library.cache_clear()
    with pytest.raises(InputError, match=r"needs libxc.* -m pip install pyscf$"):
        set_up("pbesol")
