"""Fragments beside vacuum, in both bases."""

from math import inf
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk, diamond111, fcc100
from ase.cluster import Octahedron
from ase.units import Bohr, Hartree
from systems import aluminium, rattled

import stdask
from stdask.input.input_file import load_settings
from stdask.job.stored import StoredResult
from stdask.setup.resolve import resolve

INPUTS = Path(__file__).parents[1] / "structures/inputs"
BASES = pytest.mark.parametrize("basis", ["dzp", "plane-waves"])


def tables(atoms, boundary, basis, **keys):
    system = {"structure": atoms, "boundary": boundary, "spin": False}
    system |= {"pseudopotentials": "builtin"} if basis == "plane-waves" and "cutoff" in keys else {}
    method = {"name": "kohn-sham", "basis": basis, "smearing": 0.02, **keys}
    return {"system": system, "method": method, "scf": {"tolerance": 3e-4}}


def method_of(*arguments, **keys):
    return resolve(load_settings(tables(*arguments, **keys))).method


@pytest.mark.parametrize(("basis", "cutoff"), [("dzp", 6), ("plane-waves", 3)])
def test_a_cut_slab_has_the_work_functions_and_forces_of_the_whole_one(basis, cutoff):
    atoms = ase.io.read(INPUTS / "cut-metal-slab/s.xyz")[:24]
    cut, whole = (
        stdask.run(tables(atoms, "slab", basis, cutoff=cutoff, kpoints=[2, 2, 1], fragment=edges))
        for edges in ([inf, inf, 28], inf)
    )
    assert cut.fragments[2] == 4 and cut.iterations <= whole.iterations + 2
    assert Hartree * np.abs(np.subtract(cut.work_functions, whole.work_functions)).max() < 0.05
    assert Hartree / Bohr * np.abs(cut.forces - whole.forces)[[0, 1, -2, -1]].max() < 0.05
    # A result holds its own boxes. One without the long ones had none.
    restored = StoredResult.of(cut).setup.method.cuts[2]
    assert [[2, *box] for box in restored.long_boxes] == cut.attrs.pop("long_boxes")
    assert not StoredResult.of(cut).setup.method.cuts[2].long_boxes


def test_the_work_functions_of_a_thick_metal_do_not_magnify_the_loop_s_residual():
    atoms = rattled(fcc100("Al", (1, 1, 24), a=4.05), 0.02)
    source = tables(atoms, "slab", "plane-waves", cutoff=3, kpoints=[2, 2, 1], fragment=inf)
    result = stdask.run(source | {"scf": {"tolerance": 1e-3}})
    tight = stdask.run(source | {"scf": {"tolerance": 5e-5}})
    assert Hartree * np.abs(np.subtract(result.work_functions, tight.work_functions)).max() < 0.02


@BASES
@pytest.mark.parametrize("boundary", ["slab", "periodic"])
def test_no_false_surface_is_near_a_core_or_a_true_surface(basis, boundary):
    atoms = fcc100("Al", (1, 1, 60), a=4.05, vacuum=8, periodic=boundary == "periodic")
    method = method_of(atoms, boundary, basis, kpoints=[3, 3, 1], fragment=[inf, inf, 16.7])
    grid, cut = method.first.grid, method.cuts[2]
    planes, step = method.first.ions.sites(grid).coordinates[:, 2], grid.spacing[2]
    first, *_, last = boxes = cut.intervals(grid.shape[2], grid.pbc[2])
    assert (first.stop - planes.min()) * step > 70
    assert (planes.max() - last.start) * step > 70
    assert first.start * step < -12 and (last.stop - grid.shape[2]) * step > 12
    assert boxes[len(boxes) // 2].length * step < 40


@BASES
def test_a_metal_particle_is_not_cut_along_several_axes_without_a_given_halo(basis):
    particle = Octahedron("Al", 12, 3)
    assert sum(count > 1 for count in method_of(particle, "open", basis).counts) <= 1
    with pytest.raises(stdask.InputError, match=r"metal wire or particle .* give method.halo"):
        method_of(particle, "open", basis, fragment=18)
    assert min(method_of(particle, "open", basis, fragment=18, halo=13).counts) > 1


def test_a_metal_particle_that_is_too_large_to_stay_whole_is_refused():
    with pytest.raises(stdask.InputError, match="too large to stay whole, but cuts across a metal"):
        method_of(Octahedron("Al", 20, 6), "open", "dzp")


def test_a_pore_lengthens_the_boxes_whose_faces_cross_it_but_a_vacancy_none():
    for crystal in (aluminium(8), bulk("Cs", cubic=True).repeat(6)):
        cuts = method_of(crystal[1:], "periodic", "dzp", fragment=16).cuts
        assert not any(cut.long_boxes for cut in cuts)
    crystal = aluminium(8)
    porous = crystal[np.linalg.norm(crystal.positions - 12.15, axis=1) > 7]
    for cut in method_of(porous, "periodic", "dzp", fragment=16).cuts:
        assert cut.long_boxes and max(cut.lengths) > 1.3 * cut.length


def test_the_faces_of_a_box_in_a_silicon_slab_are_a_lattice_vector_apart():
    atoms = diamond111("Si", (1, 1, 30), a=5.43)
    method = method_of(atoms, "slab", "dzp", kpoints=[3, 3, 1], fragment=[inf, inf, 16.7])
    length = method.cuts[2].length * method.first.grid.spacing[2] * Bohr
    assert length == pytest.approx(2 * 3**0.5 * 5.43, abs=0.15)
