"""Metals get a broad smearing and a fine mesh, and all other matter a narrow one."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
import xarray as xr
from ase import Atoms
from ase.build import bulk, molecule
from ase.units import Hartree
from command import in_process
from hypothesis import given
from hypothesis import strategies as st
from loading import default_tables, resolved
from systems import aluminium, kohn_sham, rattled
from tables import MEV

import stdask
from stdask.orbitals.occupations import BROAD_WIDTH, NARROW_WIDTH, Smearing

INPUTS = Path(__file__).parents[1] / "structures/inputs"


def test_a_vacancy_in_silicon_has_its_formation_energy():
    """A metal's smearing would give 2.84 eV."""
    defect, keys = ase.io.read(INPUTS / "defect-smearing/s.xyz"), {"cutoff": 7, "kpoints": [1] * 3}
    vacant, host = (
        stdask.run(default_tables(atoms, **keys) | {"scf": {"energy_tolerance": "0.1 meV"}})
        for atoms in (defect, defect + Atoms("Si"))
    )
    assert vacant.settings["method"]["smearing"] == host.settings["method"]["smearing"]
    assert Hartree * (vacant.energy - 63 / 64 * host.energy) == pytest.approx(3.25, abs=0.05)


@pytest.mark.parametrize(
    ("atoms", "width"),
    [
        (bulk("Al"), BROAD_WIDTH),
        (aluminium(2)[1:], BROAD_WIDTH),
        (bulk("Ge"), NARROW_WIDTH),
        (bulk("MgO", "rocksalt", 4.2).repeat(3)[1:], NARROW_WIDTH),
        (molecule("CH3CONH2"), NARROW_WIDTH),
        (Atoms("Al2", [[0, 0, 0], [0, 0, 2.5]]), NARROW_WIDTH),
    ],
)
def test_the_default_width(atoms, width):
    assert resolved(atoms).settings.method.smearing == width


def test_a_protein_keeps_a_broad_smearing_for_its_charged_groups(shared):
    setup = resolved(shared / "structures/lysozyme/lysozyme.pdb", {"charge": 9}, basis="dzp")
    assert setup.settings.method.smearing == BROAD_WIDTH


def test_a_metal_of_nonmetals_gets_a_metal_s_mesh_and_smearing():
    atoms = aluminium(a=3.0)
    atoms.symbols[:2] = "HH"
    system = {"pseudopotentials": "builtin", "spin": False}
    result = stdask.run(default_tables(atoms, system, cutoff=6) | {"scf": {"tolerance": 1e-2}})
    assert result.revisions == {"method.metal": True}
    assert result.settings["method"]["smearing"] == BROAD_WIDTH
    first_mesh = resolved(atoms, system, cutoff=6).method.mesh
    assert min(result.settings["method"]["kpoints"]) > first_mesh[0]


def test_a_dopant_in_a_small_cell_gets_a_metal_s_mesh_and_its_host_s_smearing():
    doped = bulk("Si", cubic=True)
    doped.symbols[0] = "Al"
    result = stdask.run(default_tables(doped, basis="dzp", cutoff=6) | {"scf": {"tolerance": 1e-3}})
    assert result.revisions == {"method.metal": True, "method.smearing": NARROW_WIDTH}


def test_germanium_keeps_a_narrow_smearing_where_its_gap_has_closed():
    result = stdask.run(default_tables(bulk("Ge", a=5.85), basis="dzp", cutoff=12))
    assert result.band_gap == 0 and result.revisions == {}


def test_a_salt_of_two_metals_gets_a_narrow_smearing():
    salt = bulk("CsAu", "cesiumchloride", 4.26)
    result = stdask.run(default_tables(salt, basis="dzp", cutoff=12) | {"scf": {"tolerance": 1e-3}})
    assert result.revisions == {"method.metal": False} and result.band_gap > 0.5 / Hartree
    assert abs(result.entropy_term) < 1e-9


@pytest.mark.parametrize(("symbol", "dense"), [("Si", 15), ("Ge", 17)])
def test_a_semiconductor_s_mesh_is_within_2_mev(symbol, dense):
    default, converged = (
        stdask.run(default_tables(bulk(symbol), basis="dzp", cutoff=12, **keys))
        for keys in ({}, {"kpoints": [dense] * 3})
    )
    assert MEV * abs(default.energy - converged.energy) / 2 < 2


@pytest.mark.parametrize("kind", ["gaussian", "fermi-dirac", "cold"])
@given(excess=st.floats(-0.05, 0.05))
def test_the_occupation_is_the_slope_of_the_grand_potential(kind, excess):
    smearing, points = Smearing(0.01, kind), excess + np.array([-1e-6, 1e-6])
    slopes = [np.diff(f(points))[0] / 2e-6 for f in (smearing.grand_potential, smearing.occupation)]
    expected = [smearing.occupation(excess), -smearing.delta(excess)]
    assert slopes == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_cold_smearing_leaves_a_metal_s_free_energy_alone():
    def run(occupation, width):
        given = kohn_sham(bulk("Al"), "builtin", 4, 17, smearing=width)
        return stdask.run(given | {"method": given["method"] | {"occupation": occupation}})

    exact = run("gaussian", 0.015).zero_smearing_energy
    cold, gaussian = run("cold", 0.025), run("gaussian", 0.025)
    assert MEV * abs(cold.energy - exact) < 2 < MEV * (exact - gaussian.energy) / 10
    assert MEV * abs(cold.zero_smearing_energy - exact) < 2


def test_a_run_prints_its_entropy_term_and_the_energy_without_it_in_ev(tmp_path):
    result = stdask.run(kohn_sham(bulk("Al"), "builtin", 4, 5), tmp_path / "al.zarr")
    lines = in_process("info", tmp_path / "al.zarr").stdout.splitlines()
    rows = {line[:12].strip(): line.split()[-2:] for line in lines}
    values = (result.energy, result.entropy_term, result.energy - result.entropy_term / 2)
    for name, value in zip(("energy", "-TS", "no smearing"), values, strict=True):
        assert rows[name] == [f"{value * Hartree:.5f}", "eV"]


def test_a_semiconductor_that_relaxes_out_of_a_metallic_shape_ends_as_one(tmp_path):
    rattled(bulk("Si"), 0.08).write(tmp_path / "si.xyz")
    method = 'name = "kohn-sham"\nbasis = "dzp"\nkpoints = [3, 3, 3]\n'
    (source := tmp_path / "si.toml").write_text(
        f'[system]\nstructure = "si.xyz"\n[method]\n{method}'
    )
    printed = in_process("relax", source).stdout
    assert printed.index("there is no gap") < printed.index("a gap has opened")
    assert abs(xr.open_zarr(tmp_path / "si.zarr").entropy_term) < 1e-9
    assert "nothing to do" in in_process("relax", source, "--resume").stdout
