"""Quantum ESPRESSO's pw.x on a stdask input: the same atoms, potentials, cutoff and smearing.

Debian's packages `quantum-espresso` and `libopenblas0-serial` give a fair peer.
"""

import os
import re
import subprocess
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from ase.data import atomic_masses, atomic_numbers
from ase.units import Bohr
from scipy.io import FortranFile

from stdask.pseudopotentials.builtin import builtin_species
from stdask.pseudopotentials.formats import read_pseudopotential
from stdask.pseudopotentials.formats.upf_writer import local_upf
from stdask.pseudopotentials.radial import smooth_step

_FUNCTIONALS = {"lda": "PZ", "lda-pw": "PW", "pbe": "PBE"}


@dataclass
class Answer:
    """What pw.x has found, in Hartree atomic units and with ASE's signs."""

    energy: float
    forces: np.ndarray
    stress: np.ndarray | None
    magnetization: float
    millers: np.ndarray
    components: np.ndarray
    """The Fourier components of the density, at the Miller indices `millers`."""
    positions: np.ndarray
    cell: np.ndarray
    seconds: float
    history: list[tuple[float, float]]
    """The seconds and the energy after each iteration."""


def density_on(shape, millers, components):
    spectrum = np.zeros(shape, complex)
    np.add.at(spectrum, tuple((millers % shape).T), components)
    return np.fft.ifftn(spectrum, norm="forward").real


def run(tables, files, threshold=1e-10, forces=True, **extra):
    """Run pw.x. `files` has a UPF for each element that `tables` leaves to a table of stdask's.

    `threshold` is conv_thr, in rydberg per atom. `extra` holds further keys for each namelist.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "in").write_text(_input(tables, files, folder, threshold, forces, extra))
        start, log = time.perf_counter(), _pw_x(folder)
        return _answer(folder / "pwscf.save", log, time.perf_counter() - start)


def relaxed_energy(tables, files):
    """The free energy in hartree after a relaxation to 0.01 eV/Å, which keeps all symmetries."""
    keys = {"control": {"calculation": "relax", "forc_conv_thr": 4e-4, "tstress": False}}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "in").write_text(_input(tables, files, folder, 1e-8, True, keys))
        return float(re.search(r"Final energy += +(\S+) Ry", _pw_x(folder))[1]) / 2


def levels(tables, files, kpoints, count):
    """The lowest `count` levels in the self-consistent potential, as spins × k-points × bands."""
    keys = {
        "control": {"calculation": "bands"},
        "system": {"nbnd": count},
        "electrons": {"diago_full_acc": True, "diago_thr_init": 1e-9},
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "in").write_text(_input(tables, files, folder, 1e-10, False, {}))
        _pw_x(folder)
        head = _input(tables, files, folder, 1e-10, False, keys).partition("K_POINTS")[0]
        points = ["K_POINTS crystal", str(len(kpoints)), *(_row([*k, 1]) for k in kpoints), ""]
        (folder / "in").write_text(head + "\n".join(points))
        _pw_x(folder)
        output = ElementTree.parse(folder / "pwscf.save/data-file-schema.xml").find("output")
    rows = [node.text.split() for node in output.findall("band_structure/ks_energies/eigenvalues")]
    return np.array(rows, float).reshape(len(kpoints), -1, count).swapaxes(0, 1)


def work_function(tables, files):
    """The work function in hartree of a nonpolar slab, with its vacuum at the cell's last face."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "in").write_text(_input(tables, files, folder, 1e-10, False, {}))
        _pw_x(folder)
        (folder / "in").write_text("&inputpp\noutdir = '.', filplot = 'v', plot_num = 11\n/\n")
        _pw_x(folder, "pp.x")
        lines = (folder / "v").read_text().splitlines()
        output = ElementTree.parse(folder / "pwscf.save/data-file-schema.xml").find("output")
    shape = list(map(int, lines[1].split()[2::-1]))
    in_rydberg = np.array(" ".join(lines).split()[-np.prod(shape) :], float).reshape(shape)
    return in_rydberg[0].mean() / 2 - float(output.findtext("band_structure/fermi_energy"))


def phonons(tables, files, qpoints):
    """ph.x's frequencies in THz, as q-points × modes, on a mesh of k-points that holds Γ.

    The q-points are in units of the reciprocal vectors. No sum rule is imposed.
    """
    cell, frequencies = tables["system"]["structure"].cell, []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        head = _input(tables, files, folder, 1e-12, False, {}).partition("K_POINTS")[0]
        mesh = _row([*tables["method"]["kpoints"], 0, 0, 0])
        (folder / "in").write_text(f"{head}K_POINTS automatic\n{mesh}\n")
        _pw_x(folder)
        for qpoint in np.array(qpoints) @ cell.reciprocal() * cell.lengths()[0]:
            keys = "&inputph\noutdir = '.', tr2_ph = 1e-15, fildyn = 'matrix'\n/"
            (folder / "in").write_text(f"phonons\n{keys}\n{_row(qpoint)}\n")
            frequencies.append(re.findall(r"freq \( *\d+\) = +(\S+) \[THz", _pw_x(folder, "ph.x")))
    return np.array(frequencies, float)


def _pw_x(folder, program="pw.x"):
    """Run a program of Quantum ESPRESSO on the file `in`, and return what it prints."""
    settings = {
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "OMPI_MCA_btl": "self",
        "OMPI_MCA_ess_singleton_isolated": "1",
    }
    reply = subprocess.run(
        [program, "-in", "in"],
        cwd=folder,
        capture_output=True,
        text=True,
        env=os.environ | settings,
    )
    if reply.returncode:
        raise RuntimeError(reply.stdout[-3000:] + reply.stderr[-1000:])
    return reply.stdout


def _input(tables, files, folder, threshold, forces, extra):
    system, method = tables["system"], tables["method"]
    atoms, moments = system["structure"], system.get("magnetic_moments", {})
    symbols, periodic = sorted(set(atoms.symbols)), bool(atoms.pbc.all())
    given = system.get("pseudopotentials")
    for symbol in symbols:
        file = given.get(symbol) if isinstance(given, dict) else files.get(symbol)
        (folder / f"{symbol}.upf").write_text(as_upf(symbol, file))
    namelists = {
        "control": {
            "pseudo_dir": ".",
            "outdir": ".",
            "tprnfor": forces,
            "tstress": forces and periodic,
            "disk_io": "low",
        },
        "system": {
            "ibrav": 0,
            "nat": len(atoms),
            "ntyp": len(symbols),
            "ecutwfc": 2 * method["cutoff"],
            "occupations": "smearing",
            "degauss": 2 * method["smearing"],
            "input_dft": _FUNCTIONALS[tables["interaction"]["xc"]],
            "assume_isolated": "none" if periodic else "mt",
            "nspin": 2 if system.get("spin") else 1,
            **{f"starting_magnetization({symbols.index(element) + 1})": 0.3 for element in moments},
        },
        "electrons": {"conv_thr": threshold * len(atoms)},
        "ions": {},
        "cell": {},
    }
    if "magnetization" in system:
        namelists["system"]["tot_magnetization"] = system["magnetization"]
    lines = []
    for name, keys in namelists.items():
        lines += [
            f"&{name}",
            *(f"{k} = {v!r}" for k, v in (keys | extra.get(name, {})).items()),
            "/",
        ]
    lines += [
        "ATOMIC_SPECIES",
        *(f"{s} {atomic_masses[atomic_numbers[s]]} {s}.upf" for s in symbols),
    ]
    lines += ["CELL_PARAMETERS bohr", *map(_row, atoms.cell.array / Bohr), "ATOMIC_POSITIONS bohr"]
    lines += [f"{atom.symbol} {_row(atom.position / Bohr)}" for atom in atoms]
    mesh = method.get("kpoints", [1, 1, 1])
    offsets = [1 - count % 2 for count in mesh]
    lines += (
        ["K_POINTS gamma"] if max(mesh) == 1 else ["K_POINTS automatic", _row([*mesh, *offsets])]
    )
    return "\n".join(lines) + "\n"


def _row(values):
    return " ".join(map(str, values))


def as_upf(symbol, file):
    """A UPF's text. A built-in potential or a .recpot, which pw.x cannot read, is converted."""
    if file and Path(file).suffix.lower() == ".upf":
        return Path(file).read_text()
    species = read_pseudopotential(Path(file), symbol) if file else builtin_species(symbol)
    r, valence = 0.01 * np.arange(1601), species.valence
    coulomb = -valence / np.maximum(r, r[1])
    excess = species.local_part(r) - coulomb
    # pw.x drops what lies beyond 10 bohr, so its integral is spread within.
    kept, bump = smooth_step(r - 9), np.maximum(1 - (r / 10) ** 2, 0) ** 3
    potential = coulomb + kept * excess + bump * (((1 - kept) * excess) @ r**2) / (bump @ r**2)
    return local_upf(replace(species, radii=r, potential=potential, functional="lda"))


def _answer(folder, log, seconds):
    output = ElementTree.parse(folder / "data-file-schema.xml").find("output")

    def numbers(path):
        texts = [" ".join(node.itertext()) for node in output.findall(path)]
        return np.array(" ".join(texts).split(), float)

    with FortranFile(folder / "charge-density.dat") as file:
        half_sphere = file.read_ints()[0]
        file.read_reals()
        millers, components = file.read_ints().reshape(-1, 3), file.read_record(complex)
    if half_sphere:
        millers = np.stack([millers, -millers], axis=1).reshape(-1, 3)[1:]
        components = np.column_stack([components, components.conj()]).ravel()[1:]
    steps = re.findall(r"up to now is +([\d.]+) secs\s+total energy += +(\S+)", log)
    return Answer(
        energy=float(numbers("total_energy/etot")[0]),
        forces=numbers("forces").reshape(-1, 3),
        stress=-numbers("stress").reshape(3, 3) if numbers("stress").size else None,
        magnetization=float(numbers("magnetization/total").sum()),
        millers=millers,
        components=components,
        positions=numbers("atomic_structure/atomic_positions").reshape(-1, 3),
        cell=numbers("atomic_structure/cell").reshape(3, 3),
        seconds=seconds,
        history=[(float(when), float(energy) / 2) for when, energy in steps],
    )
