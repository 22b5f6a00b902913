"""The search for a path, on ASE's EMT, against saddles that symmetry lets ASE relax directly."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc100, molecule
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixBondLengths, FixedPlane, Hookean
from ase.optimize import BFGS
from ase.units import Bohr, Hartree
from scipy.spatial.transform import Rotation
from studies.model_forces import computed, settings_of

from stdask.errors import InputError
from stdask.input.neb import USUAL_FORCE
from stdask.job.studies.neb.study import Barrier, Course
from stdask.structures.boxes import clearances


def vacancy(share=0.0):
    atoms = bulk("Al", a=4.0).repeat(3)
    site = atoms.pop(0).position
    atoms.positions[0] += share * (site - atoms.positions[0])
    return atoms


def adatom(along_a=0.0, along_b=0.0):
    atoms = fcc100("Al", (3, 3, 1), a=4.0, vacuum=5.0)
    add_adsorbate(atoms, "Al", 1.8, "hollow")
    atoms.positions[-1] += np.array([along_a, along_b, 0]) @ atoms.cell / 3
    atoms.constraints, atoms.info = FixAtoms(range(9)), {}
    return atoms


def relaxed_energy(atoms):
    atoms.calc = EMT()
    BFGS(atoms, logfile=None).run(0.005)
    return atoms.get_potential_energy()


def moved(atoms, index, by):
    atoms = atoms.copy()
    atoms.positions[index] += by
    return atoms


def first_images(atoms, **neb):
    base = Barrier(settings := settings_of(atoms, neb=neb)).base(settings)
    return base, Course.of(base).images


class Curve(Calculator):
    """The last atom has the energy `height(x)`, and is held on its line by a spring."""

    implemented_properties = ("energy", "forces", "stress")

    def __init__(self, height):
        super().__init__()
        self.height = np.polynomial.Polynomial(height)

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        x, *across = atoms.positions[-1] - atoms.positions[0] - [3, 0, 0]
        forces = np.array([[0, 0, 0], [-self.height.deriv()(x), *np.multiply(-3, across)]])
        energy = self.height(x) + 1.5 * np.sum(np.square(across))
        self.results = {"energy": energy, "forces": forces, "stress": np.zeros(6)}


def along_curve(height, end, model=Curve, **neb):
    start = Atoms(
        "Al2", [[1, 3, 3], [4, 3, 3]], cell=[14, 6, 6], constraint=FixAtoms([0]), pbc=True
    )
    return computed(
        Barrier, start, model(height), neb={"final": moved(start, 1, [end, 0, 0])} | neb
    )


@pytest.fixture(scope="module")
def hop_barrier():
    return relaxed_energy(vacancy(0.5)) - relaxed_energy(vacancy())


def test_an_image_climbs_to_the_saddle_between_ends_that_it_relaxes(hop_barrier):
    # The crystal is turned, and the hop crosses a face of its cell.
    start, final = vacancy(), vacancy(1)
    for atoms in (start, final):
        atoms.translate([-0.3, -0.3, -0.3])
        atoms.rotate(37, (1, 2, 3), rotate_cell=True)
    path = computed(Barrier, start, neb={"final": final, "images": 4})
    assert path.converged and path.warnings == [] and path.sidesteps == 0
    assert path.barrier * Hartree == pytest.approx(hop_barrier, abs=0.004)
    assert path.reverse_barrier == pytest.approx(path.barrier, abs=1e-5)
    assert np.abs(path.image_forces[[0, path.top_image, -1]]).max() < 0.05 * Bohr / Hartree
    assert path.steps <= 12


def test_a_path_that_symmetry_holds_on_a_ridge_leaves_it():
    """The straight path leads over the top of an atom, and the true one over two bridges."""
    hollow = relaxed_energy(adatom())
    bridge, top = (relaxed_energy(adatom(0.5, side)) - hollow for side in (0, 0.5))
    assert top > bridge + 0.1
    path = computed(Barrier, adatom(), neb={"final": adatom(1, 1)})
    assert path.converged and path.sidesteps == 1
    assert path.barrier * Hartree == pytest.approx(bridge, abs=0.005)
    assert "has a minimum near image 3" in path.warnings[0]
    assert np.ptp(path.image_positions[:, :9], axis=0).max() == 0


def test_a_constraint_holds_in_every_image():
    start, final = adatom(), adatom(1, 1)
    start.constraints += [FixedPlane(9, [1, -1, 0])]
    path = computed(Barrier, start, neb={"final": final, "images": 2})
    top = relaxed_energy(adatom(0.5, 0.5)) - relaxed_energy(adatom())
    assert path.barrier * Hartree == pytest.approx(top, abs=0.005)
    assert np.ptp(path.image_positions[:, 9] @ [1, -1, 0]) < 1e-8


def test_a_rigid_bond_keeps_its_length_in_the_first_path():
    start = adatom() + Atoms("Al", [adatom(1).positions[-1]])
    start.constraints += [FixBondLengths([(9, 10)])]
    final = moved(start, 10, adatom(0, 1).positions[-1] - start.positions[10])
    images = first_images(start, final=final)[1]
    assert np.ptp(np.linalg.norm(images[:, 9] - images[:, 10], axis=1)) < 1e-6


def pyramid(near, far):
    """Five atoms: a square pyramid if the angles are equal, and else on the way to a bipyramid."""
    (a, b), (c, d) = ((np.sin(angle), np.cos(angle)) for angle in np.radians([near, far]))
    return Atoms("Al5", 2.6 * np.array([[0, 0, 0], [a, 0, b], [-a, 0, b], [0, c, d], [0, -c, d]]))


@pytest.mark.parametrize("seed", range(2))
def test_a_cluster_may_be_given_in_any_orientation(seed):
    start, final = pyramid(30, 54), pyramid(54, 30)
    barrier = relaxed_energy(pyramid(45, 45)) - relaxed_energy(start.copy())
    final.positions = Rotation.random(random_state=seed).apply(final.positions) + 9
    path = computed(Barrier, start, neb={"final": final, "images": 2})
    assert path.converged and path.barrier * Hartree == pytest.approx(barrier, abs=0.005)
    assert np.abs(path.image_positions[-1, 0] - path.image_positions[0, 0]).max() * Bohr < 0.1


def test_a_methyl_may_turn_and_keeps_its_bonds():
    ethane = molecule("C2H6")
    turned = ethane[[0, 1, 3, 4, 2, 5, 6, 7]]
    images = first_images(ethane, final=turned)[1] * Bohr
    assert np.linalg.norm(images[:, 2] - images[:, 0], axis=1) == pytest.approx(1.09, abs=0.03)


def test_one_open_box_holds_all_images():
    start = Atoms("Al3", [[0, 0, 0], [2.5, 0, 0], [1.2, 2.2, 0]])
    base, images = first_images(start, final=moved(start, 2, [0, 5, 0]))
    points = images.reshape(-1, 3) - base.grid.origin
    assert clearances(points, base.grid.cell, base.grid.pbc).min() > 8 - 1e-6


def test_all_images_get_spin_if_the_last_end_has_moments():
    start = molecule("H2")
    final = moved(start, 0, [0, 0, 1.5])
    final.set_initial_magnetic_moments([1, -1])
    assert first_images(start, final=final)[0].fermions.spin


def test_a_given_path_is_kept_or_resampled():
    frames = [adatom(), adatom(1), adatom(1, 1)]
    kept, finer = (first_images(adatom(), path=frames, **keys)[1] for keys in ({}, {"images": 5}))
    assert kept[:, 9] * Bohr == pytest.approx(np.array([atoms.positions[9] for atoms in frames]))
    assert len(finer) == 7 and finer[3, 9, :2] == pytest.approx(kept[1, 9, :2], abs=0.2)


def test_a_top_beside_an_end_is_found():
    """E′ = 2 x (x − 1.7) (x − 2), so that the top at 1.7 lies beyond the last image."""
    height = 2 * np.polynomial.Polynomial.fromroots([0, 1.7, 2]).integ()
    path = along_curve(height.coef, 2.0, images=2)
    assert path.barrier * Hartree == pytest.approx(height(1.7), abs=0.003)
    assert path.top_image == 2 and path.warnings == []


def test_a_tighter_limit_continues_the_same_rounds():
    height = 2 * np.polynomial.Polynomial.fromroots([0, 1.2, 1.9]).integ()
    usual, tight = (
        along_curve(height.coef, 2.0, images=2, max_force=f) for f in (USUAL_FORCE, 1e-5)
    )
    assert tight.converged and tight.max_force < 1e-5
    assert tight.barrier * Hartree == pytest.approx(height(1.2), abs=1e-6)
    for before, after in zip(usual.solve.rounds, tight.solve.rounds, strict=False):
        assert before[0].positions == pytest.approx(after[0].positions, abs=1e-12)


class SoftHop(Curve):
    """A barrier of 0.03 eV, whose valley bends 0.3 Å aside against forces below the usual limit."""

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        x, y, _ = atoms.positions[-1] - atoms.positions[0] - [3, 0, 0]
        aside = y - 0.3 * x * (2 - x)
        self.results["energy"] += 0.075 * aside**2 - 1.5 * y**2
        self.results["forces"][1] += [0.09 * aside * (1 - x), 3 * y - 0.15 * aside, 0]


def test_a_low_barrier_in_soft_matter_is_followed_below_the_usual_force():
    path = along_curve([0, 0, 0.12, -0.12, 0.03], 2.0, SoftHop, images=1)
    assert path.converged and path.barrier * Hartree == pytest.approx(0.03, rel=0.03)


def test_a_path_without_a_maximum_says_so():
    path = along_curve([0, 0, 0.75, -0.25], 2.0)
    assert path.barrier * Hartree == pytest.approx(1.0) and path.reverse_barrier == 0
    assert path.converged and "no maximum between its ends" in path.warnings[0]


def test_ends_that_relax_into_one_minimum_are_refused():
    with pytest.raises(InputError, match="both ends relax into the same structure"):
        along_curve([0, 0, 1], 0.5)


def test_the_limit_on_the_steps_ends_unconverged():
    path = computed(Barrier, adatom(), neb={"final": adatom(1), "max_steps": 1})
    assert not path.converged and not path.ends_are_relaxed and path.steps == 1


def changed(atoms, **values):
    atoms = atoms.copy()
    for name, value in values.items():
        setattr(atoms, name, value)
    return atoms


def alloy(*order):
    atoms = vacancy()
    atoms.symbols[0] = "Na"
    return atoms[[*order, *range(len(order), len(atoms))]]


def sodium_without(index):
    atoms = bulk("Na", a=4.22, cubic=True).repeat(2)
    del atoms[index]
    return atoms


def swapped(atoms):
    return changed(atoms, positions=atoms.positions[[1, 0, *range(2, len(atoms))]])


@pytest.mark.parametrize(
    ("start", "neb", "cause"),
    [
        (vacancy(), {}, "needs `final`"),
        (vacancy(), {"final": vacancy(1), "path": "a.xyz"}, "not both"),
        (vacancy(), {"final": vacancy(1)[:-1]}, "has 25 atoms"),
        (vacancy(), {"final": alloy()}, "Al25Na"),
        (alloy(), {"final": alloy(1, 0)}, "in the same order"),
        (vacancy(), {"final": changed(vacancy(1), cell=vacancy().cell * 1.01)}, "cell differs"),
        (vacancy(), {"final": changed(vacancy(1), pbc=False)}, "its boundary is open"),
        (vacancy(), {"final": changed(vacancy(1), info={"charge": 1})}, "a charge of 1"),
        (vacancy(), {"final": vacancy()}, "is the same as"),
        (vacancy(), {"final": moved(vacancy(), slice(None), [0.4, 0, 0])}, "is the same as"),
        (vacancy(), {"final": vacancy(1)[::-1]}, "seem to be in another order"),
        (vacancy(), {"final": swapped(vacancy())}, "seem to be in another order"),
        (sodium_without(0), {"final": sodium_without(9)}, "not by deleting another atom"),
        (alloy(), {"final": swapped(alloy())}, r"\(Na\) .*overlap on the path"),
        (vacancy(), {"path": [vacancy(), vacancy(-0.7), vacancy(1)]}, "overlap on the path"),
        (vacancy(), {"path": [vacancy()]}, "needs 2 to"),
        (vacancy(), {"final": vacancy(1), "fixed": [0]}, r"atom 1 \(Al\) is fixed"),
        (vacancy(), {"final": vacancy(1), "fixed": [99]}, "neb.fixed: there is no atom 99"),
        (adatom(), {"final": moved(adatom(1), 0, [0, 0, 0.1])}, r"atom 1 \(Al\) is fixed"),
        (changed(adatom(), constraints=[]), {"final": adatom(1)}, "other constraints"),
        (changed(adatom(), constraints=[Hookean(0, 9, 1, 3)]), {"final": adatom(1)}, "Hookean"),
    ],
)
def test_bad_ends_and_paths_are_refused_before_any_work(start, neb, cause):
    with pytest.raises(InputError, match=cause):
        first_images(start, **neb)


def test_a_resume_notices_other_moments_at_the_far_end():
    def physics(moment):
        start, final = vacancy(), vacancy(1)
        start.set_initial_magnetic_moments([1] * len(start))
        final.set_initial_magnetic_moments([moment] + [1] * (len(start) - 1))
        keys = {"method": {"name": "kohn-sham", "cutoff": 5}, "neb": {"final": final, "images": 1}}
        study = Barrier(settings := settings_of(start, **keys))
        return study.physics(study.base(settings))

    assert physics(1) != physics(-1)
