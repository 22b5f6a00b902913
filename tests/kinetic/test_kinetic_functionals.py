"""Wang–Teter and LKT beside DFTpy, closed forms, and finite differences of their own energies."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.units import Hartree
from cases import aluminium, charge, disorder, distance
from pseudopotential_files import Ion
from systems import rattled
from tables import EV_PER_ANGSTROM, MEV

import stdask
from stdask.input.input_file import load_settings
from stdask.job.calculation import Calculation
from stdask.parallel.executor import Threads
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.parallel.lazy import total
from stdask.setup.resolve import resolve
from stdask.solvers.kinetic.lkt import Lkt
from stdask.solvers.kinetic.wang_teter import WangTeter
from stdask.system.grid import Grid

METHODS = {"wang-teter": "WT", "lkt": "LKT"}
SHAPE = (16, 15, 18)
LAYOUT = Layout.regular(SHAPE, (9, 15, 10))
OBLIQUE = Grid(
    np.array([[7, 0.4, -0.3], [1.5, 6.5, 0.2], [-1, 2, 7.5]]), SHAPE, (True,) * 3, np.zeros(3)
)


def run(atoms, name, system=None, **tables):
    return stdask.run(
        {"system": {"structure": atoms, **(system or {})}, "method": {"name": name}} | tables
    )


def kinetic(kind, grid, root):
    functional = kind(grid, LAYOUT, 9.0, np.dtype(float))
    return Threads(1).run(functional(Field.from_array(root, LAYOUT))[0])[0]


ROOT = 0.16 + disorder(SHAPE, 1, 0.05)
both_functionals = pytest.mark.parametrize("kind", [WangTeter, Lkt])


def on_root(kind):
    return kind(OBLIQUE, LAYOUT, 9.0, np.dtype(float)), Field.from_array(ROOT, LAYOUT)


@both_functionals
def test_the_energy_density_adds_up_to_the_energy(kind):
    functional, field = on_root(kind)
    energy, by_point = Threads(2).run(
        functional(field)[0], functional.energy_density(field).gathered()
    )
    assert by_point.sum() * OBLIQUE.point_volume == pytest.approx(energy)


@both_functionals
def test_the_gradient_is_the_slope_of_the_energy(kind):
    (functional, field), change = on_root(kind), disorder(SHAPE, 2, 1e-5)
    [half_gradient] = Threads(2).run(functional(field)[1].gathered())
    rise = kinetic(kind, OBLIQUE, ROOT + change) - kinetic(kind, OBLIQUE, ROOT - change)
    predicted = 4 * np.vdot(half_gradient, change) * OBLIQUE.point_volume
    assert predicted == pytest.approx(rise, rel=1e-6)


@both_functionals
def test_the_stress_is_the_slope_of_the_energy(kind):
    def strained(x):
        grid = replace(OBLIQUE, cell=OBLIQUE.cell @ (np.eye(3) + x * strain))
        return kinetic(kind, grid, ROOT * (OBLIQUE.volume / grid.volume) ** 0.5)

    (functional, field), strain = on_root(kind), np.random.default_rng(0).normal(size=(3, 3))
    [stress] = Threads(2).run(total(functional.stress(field)))
    expected = (strained(1e-5) - strained(-1e-5)) / 2e-5
    assert np.vdot(stress, strain) * OBLIQUE.volume == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("waves", [1, 3, 5])
def test_wang_teter_gives_a_uniform_gas_lindhard_s_response(waves):
    length, k = 12.0, 0.9
    lattice = {"depth": 2e-3, "period": length / waves, "direction": [1, 0, 0]}
    system = {"cell": [length, 1, 1], "particles": length * k**3 / (3 * np.pi**2)}
    system["lattice"] = lattice
    tables = {"grid": {"shape": [48, 4, 4]}, "scf": {"tolerance": 1e-8}}
    result = stdask.run({"system": system, "method": {"name": "wang-teter"}, **tables})
    eta = np.pi * waves / length / k
    lindhard = 0.5 + (1 - eta**2) / (4 * eta) * np.log(abs((1 + eta) / (1 - eta)))
    n, v = (np.fft.fft(part.values[:, 0, 0])[waves] for part in (result.density, result.potential))
    assert -(n / v).real == pytest.approx(k / np.pi**2 * lindhard, rel=1e-3)


def by_dftpy(atoms, file, name, shape):
    from dftpy.field import DirectField
    from dftpy.functional import Functional, LocalPseudo, TotalFunctional
    from dftpy.grid import DirectGrid
    from dftpy.ions import Ions
    from dftpy.optimization import Optimization

    ions = Ions.from_ase(atoms)
    grid = DirectGrid(ions.cell, shape)
    functional = TotalFunctional(
        PSEUDO=LocalPseudo(grid=grid, ions=ions, PP_list={atoms[0].symbol: str(file)}, PME=False),
        KE=Functional(type="KEDF", name=METHODS[name]),
        XC=Functional(type="XC", name="LDA"),
        HARTREE=Functional(type="HARTREE"),
    )
    uniform = DirectField(grid, data=np.full(shape, ions.get_ncharges() / grid.volume))
    density = Optimization("TN", {"econv": 1e-9}, functional).optimize_rho(guess_rho=uniform)
    return functional.Energy(density), functional.get_forces(density, ions), np.asarray(density)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:dftpy")
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("case", ["model ion", "Al", "Mg", "vacancy"])
def test_energy_forces_and_density_are_those_of_dftpy(case, name, tmp_path, request):
    atoms = bulk("Mg") if case == "Mg" else bulk("Al", a=4.05, cubic=True)
    atoms = atoms.repeat((2, 1, 1))[1:] if case == "vacancy" else atoms
    atoms.rattle(0.1, seed=1)
    if case == "model ion":
        (file := tmp_path / "al.recpot").write_text(Ion(width=0.9, barrier=2.0).recpot(step=0.002))
    else:
        folder = request.getfixturevalue("shared") / "pseudopotentials"
        file = folder / f"{atoms[0].symbol.lower()}.lda.recpot"
    result = run(atoms, name, {"pseudopotentials": {atoms[0].symbol: file}})
    energy, forces, density = by_dftpy(atoms, file, name, result.density.shape)
    assert MEV * abs(result.energy - energy) / len(atoms) < 1
    assert EV_PER_ANGSTROM * np.abs(result.forces.values - forces).max() < 0.005
    assert distance(result, density) < 2e-3 and charge(result) == pytest.approx(result.particles)


@pytest.mark.parametrize(
    ("name", "atoms", "tables"),
    [
        ("wang-teter", aluminium(rattle=0.1), {}),
        ("lkt", aluminium(rattle=0.1), {"interaction": {"xc": "pbe"}}),
        ("lkt", rattled(fcc111("Al", (1, 1, 2), 4.3, vacuum=5)), {"system": {"boundary": "slab"}}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*was made for the functional")
def test_forces_and_stress_are_the_slope_of_the_energy(name, atoms, tables):
    atoms.calc = stdask.Calculator(method={"name": name}, scf={"tolerance": 1e-7}, **tables)
    rng, energies = np.random.default_rng(0), []
    step = rng.normal(0, 4e-3, (len(atoms), 3))
    strain = rng.normal(0, 1e-3, (3, 3)) * np.outer(atoms.pbc, atoms.pbc)
    forces, virial = atoms.get_forces(), atoms.get_stress(voigt=False) * atoms.get_volume()
    for moved, strained, expected in (
        (1, 0, -np.vdot(forces, step)),
        (0, 1, np.vdot(virial, strain)),
    ):
        for sign in (1, -1):
            image = atoms.copy()
            image.positions += sign * moved * step
            image.set_cell(image.cell @ (np.eye(3) + sign * strained * strain), scale_atoms=True)
            energies += [atoms.calc.get_potential_energy(image)]
        assert abs(expected) > 1e-4
        assert (energies[-2] - energies[-1]) / 2 == pytest.approx(expected, rel=2e-3, abs=2e-6)


@pytest.mark.parametrize(
    ("name", "short", "long", "system"),
    [
        ("wang-teter", aluminium((1, 1, 2)), aluminium((1, 1, 128)), {}),
        ("lkt", *(fcc111("Al", (1, 1, n), 4.05) for n in (5, 36)), {"boundary": "slab"}),
    ],
)
def test_the_energy_only_falls_and_a_long_cell_takes_no_longer(name, short, long, system):
    first, second = (run(atoms, name, system) for atoms in (short, long))
    assert second.iterations <= first.iterations + 2 <= 16
    assert np.diff(second.history_energy).max() < 1e-6 * len(long)


@pytest.mark.parametrize("name", METHODS)
def test_chunks_and_precision_do_not_matter(name):
    whole = run(aluminium(), name, scf={"tolerance": 1e-8})
    cut = run(aluminium(), name, grid={"chunks": [9, 20, 8]})
    assert distance(cut, whole) < 2e-5 and cut.energy == pytest.approx(whole.energy, abs=2e-6)
    assert cut.forces.values == pytest.approx(whole.forces.values, abs=1e-5)


def test_the_preconditioner_stays_in_single_precision():
    tables = {"system": {"structure": aluminium()}, "method": {"name": "lkt"}}
    setup = resolve(load_settings(tables))
    threads = Threads(1)
    problem = Calculation.of(setup, layout := Layout.whole(setup.grid.shape), threads).problem
    root = Field.from_array((0.2 + disorder(layout.shape, 1, 0.02)).astype(np.float32), layout)
    step = problem.precondition(root, root.map(np.asarray, float), 0.2, root.map(np.square))
    assert threads.run(step.gathered())[0].dtype == np.float32


def test_one_moved_atom_among_many_gets_its_own_force():
    """The density changes by less than the tolerance, on average over the crystal."""
    atoms, tables = bulk("Al", a=4.05, cubic=True).repeat(5), {"method": {"name": "wang-teter"}}
    atoms.calc = stdask.Calculator(scf={"tolerance": 1e-4}, **tables)
    atoms.get_forces()
    atoms.positions[0, 0] += 0.02
    exact = stdask.Calculator(scf={"tolerance": 1e-6}, **tables).get_forces(atoms)
    assert np.abs(atoms.get_forces() - exact).max() < 0.01 < -exact[0, 0]


def test_the_energy_in_a_solvent_is_stationary():
    """A weak solvent then changes the total energy by the solvent's own part alone."""
    system, grid = {"charge": 1, "vacuum": 9}, {"spacing": 0.6}
    dry = run(Atoms("Al"), "lkt", system, grid=grid, interaction={"solvent": 1})
    wet = run(Atoms("Al"), "lkt", system, grid=grid, interaction={"solvent": 1.05})
    assert dry.energy_parts["solvent"] == pytest.approx(0, abs=1e-7)
    assert wet.energy < dry.energy - 1e-3
    assert wet.energy - dry.energy == pytest.approx(wet.energy_parts["solvent"], rel=3e-3)


def test_only_lkt_is_safe_in_vacuum():
    atoms = Atoms("Al2", [[0, 0, 0], [0, 0, 2.7]])
    near, far = (run(atoms, "lkt", box, grid={"spacing": 0.6}) for box in ({}, {"vacuum": 15}))
    assert Hartree * abs(near.energy - far.energy) < 5e-3
    with pytest.warns(stdask.StdaskWarning, match='of the cell is vacuum.*take "lkt"'):
        run(fcc111("Al", (1, 1, 4), 4.05), "wang-teter", {"boundary": "slab"})


@pytest.mark.parametrize(
    ("system", "method", "cause"),
    [
        ({"structure": bulk("Al"), "spin": True}, {}, "system.spin"),
        ({"structure": bulk("Al")}, {"smearing": 0.01}, "for the ground state"),
        ({"structure": bulk("Al")}, {"halo": 10}, "method.halo: has no meaning"),
        ({"structure": bulk("Al"), "pseudopotentials": "spms"}, {}, "nonlocal"),
        ({"cell": [9, 9], "particles": 2}, {}, "three dimensions"),
        ({"cell": [9, 9, 9], "mu": 0.2}, {}, "needs system.particles"),
    ],
)
def test_what_a_kinetic_functional_cannot_do_is_refused(system, method, cause):
    with pytest.raises(stdask.InputError, match=cause):
        stdask.run({"system": system, "method": {"name": "lkt", **method}})
