"""Levels against pw.x, dipoles against PySCF, fragments against whole cells, and what all costs.

    python electrons.py [PART ...]

The parts are levels, gaps, dipoles, fragments, cost, protein and pictures. The first stores pw.x's
answers for the tests. Each takes up to twenty minutes, but the fragments forty.
"""

import subprocess
import sys

import espresso
import numpy as np
import xarray as xr
from ase.build import bulk, molecule
from ase.units import Bohr, Debye
from cuts import CASES, LYSOZYME, tables_for, tables_of
from level_cases import CRYSTALS, EV, dos_distance, largest_error
from systems import (
    ROOT,
    STORED,
    aluminium,
    kohn_sham,
    peer_files,
    rattled,
    sheared_disorder,
    silicon,
)
from tables import DOCS, signed, write_row
from timing import timed, timed_run

import stdask

MOLECULES = ("H2O", "NH3", "CO", "H2CO", "HCN")
_PATH_POINTS = 24


def levels():
    for name, tables in CRYSTALS.items():
        result = stdask.run(tables)
        path = tables["system"]["structure"].cell.bandpath(npoints=_PATH_POINTS).kpts
        along, mesh = stdask.bands(result, path), result.kpoints.values
        count = max(result.sizes["band"], along.sizes["band"]) + 3
        exact = espresso.levels(tables, peer_files(tables), np.vstack([mesh, path]), count)
        on_mesh, on_path = np.split(exact, [len(mesh)], axis=1)
        np.savez_compressed(
            STORED / f"{name}-levels.npz", mesh=mesh, on_mesh=on_mesh, path=path, on_path=on_path
        )
        errors = [f"{largest_error(*pair):.1f}" for pair in ((result, on_mesh), (along, on_path))]
        method = tables["method"]
        row = [name, method["cutoff"], f"{method['kpoints'][0]}³", *errors]
        header = ["Crystal", "Cutoff / Ha", "Mesh", "On the mesh / meV", "Along the path / meV"]
        write_row("levels", header, row)


def gaps():
    crystals = {
        "Si": bulk("Si"),
        "GaAs": bulk("GaAs", "zincblende", 5.65),
        "Diamond": bulk("C"),
        "MgO": bulk("MgO", "rocksalt", 4.21),
    }
    for name, atoms in crystals.items():
        exact, *others = (
            EV * stdask.run(tables_of({"structure": atoms}, {}, basis=basis)).band_gap
            for basis in ("plane-waves", "dzp", "tzdp", "tzdpf")
        )
        row = [name, f"{exact:.3f}", *(signed(gap - exact, 3) for gap in others)]
        write_row("gaps", ["Gap / eV", "Plane waves", "`dzp`", "`tzdp`", "`tzdpf`"], row)


def dipoles():
    from pyscf import dft, gto

    for name in MOLECULES:
        atoms = molecule(name)
        peer = gto.M(atom=[*zip(atoms.symbols, atoms.positions, strict=True)], basis="aug-cc-pvqz")
        exact = dft.RKS(peer, xc="pbe").density_fit().run(verbose=0).dip_moment(verbose=0)
        size, row = np.linalg.norm(exact), []
        for basis in ("plane-waves", "dzp", "tzdpf"):
            result = stdask.run(tables_of({"structure": atoms}, {}, basis=basis))
            row.append(signed(np.dot(result.dipole, exact) / size * Bohr / Debye - size, 3))
        header = ["Dipole / debye", "PySCF", "Plane waves", "`dzp`", "`tzdpf`"]
        write_row("dipoles", header, [name, f"{size:.3f}", *row])


def fragments():
    small, cube = sheared_disorder(aluminium(), 4, 0.08)
    rod = rattled(aluminium((8, 1, 1)), 0.08)
    cases = {
        "32 waters, `dzp`": [
            tables_for(waters := CASES["32 waters"](), waters.atoms, x) for x in (10, "inf")
        ],
        "Al32, a rod": [_metal(rod, (1, 4, 4), [15.3, "inf", "inf"]), _metal(rod, (8, 4, 4))],
        "Al256": [_metal(cube, 1, 15.3), _metal(small, 9)],
    }
    for name, (tables, of_whole) in cases.items():
        with timed_run(tables) as (path, cut, run):
            whole, refined, more = stdask.run(of_whole), cut, ""
            if "cuts" in cut.attrs:
                more = f"{timed('dos', path, '--threads', 1).core_seconds / run.core_seconds:.1f}"
                refined = xr.open_zarr(path.with_name(f"{path.stem}-dos.zarr"))
            row = [f"{dos_distance(cut, whole, width / EV):.1%}" for width in (0.3, 0.8)]
            row += [f"{dos_distance(refined, whole):.1%}" if more else "", more]
        header = ["System", "At 0.3 eV", "At 0.8 eV", "At 0.3 eV after `stdask dos`"]
        header += ["Its time over the run's"]
        write_row("fragment dos", header, [name, *row])


def _metal(atoms, kpoints, fragment="inf"):
    tables = kohn_sham(atoms, "builtin", 3, kpoints)
    tables["method"]["fragment"] = fragment
    return tables | {"scf": {"tolerance": 1e-3}}


def cost():
    cases = {
        "Si2": (bulk("Si"), "plane-waves"),
        "Fe, magnetic": (bulk("Fe"), "plane-waves"),
        "Benzene": (molecule("C6H6"), "plane-waves"),
        "Si64": (rattled(silicon(2), 0.03), "plane-waves"),
        "Si64, `dzp`": (rattled(silicon(2), 0.03), "dzp"),
        "Al108000, `st5`": (aluminium(30), None),
    }
    for name, (atoms, basis) in cases.items():
        system = {"structure": atoms, "spin": bool(atoms.get_initial_magnetic_moments().any())}
        tables = tables_of(system, {}, basis=basis) if basis else {"system": system}
        with timed_run(tables, 2) as (_, result, run):
            _write_cost(name, result, run)


def protein():
    with timed_run(tables_of({"structure": LYSOZYME, "charge": 9}, {}), 2) as (path, result, run):
        _write_cost("Lysozyme, `dzp`", result, run)
        script = ROOT / "workflows/examples/residue_charges.py"
        subprocess.run([sys.executable, script, path, DOCS / "images/charges.png"], check=True)


def _write_cost(name, result, run):
    own, iteration = result.seconds["analysis"], np.median(result.history_seconds.values)
    row = [name, f"{own / (run.seconds - own):.1%}", f"{own / iteration:.2f}"]
    write_row("analysis cost", ["System", "Added to the run", "Over an iteration"], row)


def pictures():
    examples, images = ROOT / "workflows/examples", DOCS / "images"
    with timed_run(tables_of({"structure": examples / "si.cif"}, {}, basis="plane-waves")) as run:
        timed("bands", run[0], "-o", bands := run[0].with_name("si-bands.zarr"))
        timed("plot", bands, "-o", images / "bands.png")
    with timed_run(tables_of({"structure": examples / "ethylene.xyz"}, {})) as run:
        timed("orbitals", run[0], "-o", orbitals := run[0].with_name("ethylene-orbitals.zarr"))
        timed("plot", orbitals, "--variable", "lumo", "--axis", "y", "-o", images / "orbital.png")


if __name__ == "__main__":
    parts = {x.__name__: x for x in (levels, gaps, dipoles, fragments, cost, protein, pictures)}
    for part in sys.argv[1:] or parts:
        parts[part]()
