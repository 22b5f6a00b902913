"""`stdask neb`: one set-up for all images, and what the result says of the path."""

import warnings
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from ase.constraints import ExternalForce, Hookean
from ase.units import Bohr, Hartree

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.input.neb import DEFAULT_IMAGES
from stdask.input.relax import RelaxSettings
from stdask.input.settings import Settings
from stdask.job.observables.forces import why_no_forces
from stdask.job.stepping.optimiser import Optimiser
from stdask.job.stepping.relax import describe_fixed
from stdask.job.studies.comparison import Comparison, ComparisonJob
from stdask.job.studies.neb.band import LEAST_HUMP, Band
from stdask.job.studies.neb.first_path import check_clearance, first_path
from stdask.job.studies.neb.frames import Frames
from stdask.job.studies.neb.freedom import ImageFreedom
from stdask.job.studies.neb.ridge import PROBES
from stdask.job.studies.neb.search import Search
from stdask.job.studies.relaxing import optimiser_for
from stdask.job.studies.rounds import Solve
from stdask.job.studies.sharing import Outline
from stdask.setup.physics import digest
from stdask.setup.resolve import resolve
from stdask.setup.setup import Setup
from stdask.setup.shells import spin_keys
from stdask.setup.spin import atomic_moments
from stdask.solvers.levels import LevelMethod
from stdask.storage.answers import Answer, stacked_variables
from stdask.storage.result import Contents
from stdask.storage.stores import Variable
from stdask.structures.boxes import Vacuum, clearances, open_box, room_in
from stdask.structures.constraints import names_of
from stdask.system.structure import Structure
from stdask.words import counted

# The rounds that `plan` assumes for the ends and for the band, as simple hops take them.
_END_STEPS, _BAND_STEPS = 6, 10
# A spline that rises this far, 0.02 eV, above the highest image shows a top that none has found.
_MISSED_TOP = 0.02 / Hartree
# A change of so many Bohr magnetons from one image to the next is one of the magnetic state.
_SPIN_JUMP = 1.0


@dataclass(frozen=True, eq=False)
class Course:
    """The path that an input asks for, before anything is computed."""

    frames: Frames
    count: int
    """The number of images between the ends."""
    optimiser: Optimiser
    freedom: ImageFreedom
    images: Array
    """The first guess of all images, between ends that are not yet relaxed."""

    @classmethod
    def of(cls, setup: Setup) -> "Course":
        neb, fault = setup.settings.neb, setup.settings.fault
        optimiser = optimiser_for(setup, RelaxSettings(fixed=neb.fixed), "neb")
        constraints = optimiser.constraints
        if springs := [c for c in constraints.others if isinstance(c, Hookean | ExternalForce)]:
            raise fault(f"the structure's {names_of(springs)} would change the barrier; remove it")
        freedom = ImageFreedom(constraints, is_in_field=setup.fermions.electric_field is not None)
        try:
            frames = Frames.of(setup.settings, freedom)
            count = neb.images or len(frames.positions) - 2 or DEFAULT_IMAGES
            check_clearance(optimiser.start, images := first_path(frames.positions, count, freedom))
        except InputError as error:
            raise fault(str(error)) from None
        return cls(frames, count, optimiser, freedom, images)


class Barrier(Comparison):
    """The path of least energy between two structures, and its highest point."""

    name, noun = "neb", "image"
    _course: Course
    """The path for the set-up that `base` has last made. Its files are read only there."""

    def base(self, settings: Settings) -> Setup:
        if reason := why_no_forces(settings):
            raise settings.fault(f"cannot find a path: {reason}")
        first = resolve(settings := self.without_rough_cuts(settings))
        course = self._course = Course.of(first)
        with warnings.catch_warnings(action="ignore"):  # The input's doubts have been shown.
            return _for_all_images(first, settings, course)

    def physics(self, base: Setup) -> dict[str, str]:
        course = self._course
        moments = [start for start in _moments(base, course) if start is not None]
        return {
            "neb.final or neb.path": digest(course.frames.positions.round(6) + 0.0),
            "the images' magnetic moments": digest(*moments),
            "neb.images": str(course.count),
            "neb.fixed": digest(course.optimiser.fixed),
        }

    def outline(self, base: Setup) -> Outline:
        count, images = self._course.count, self._course.images
        total = 2 * _END_STEPS + count * _BAND_STEPS + PROBES
        moved = base.moved(images[1])  # An image has fewer symmetries than an end.
        with warnings.catch_warnings(action="ignore"):
            return Outline(count, total, resolve(base.settings, moved.structure))

    def rows(self, base: Setup) -> list[tuple[str, str]]:
        images, limit = counted(self._course.count, "image"), self.settings.neb.max_force
        return [("neb", f"{images} between relaxed ends, to {limit * Hartree / Bohr:.3g} eV/A")]

    def compute(self, base: Setup, solve: Solve) -> Contents:
        course, neb = self._course, self.settings.neb
        search = Search(neb, course.freedom, course.optimiser, _moments(base, course), solve)
        band, max_force = descent = search.run(course.frames.positions)
        answers = [search.answers[number] for number in range(course.count + 2)]
        converged, top = search.has_converged(descent, neb.max_force), float(band.energies.max())
        facts = {
            "converged": converged,
            "barrier": top - band.energies[0],
            "reverse_barrier": top - band.energies[-1],
            "top_image": int(band.energies.argmax()),
            "max_force": max_force,
            "steps": search.steps,
            "sidesteps": search.sidesteps,
            "ends_are_relaxed": search.ends_are_relaxed,
            "warnings": [*_shape_doubts(band), *_spin_doubts(answers)] if converged else [],
        }
        variables = stacked_variables(answers, "image")
        variables["image_distance"] = Variable(("image",), np.array(band.profile.path), "bohr")
        return Contents(variables, facts) | describe_fixed(course.optimiser.constraints)


class NebJob(ComparisonJob):
    """The job of `stdask neb`."""

    study = Barrier


def _for_all_images(first: Setup, settings: Settings, course: Course) -> Setup:
    """The set-up in a box that holds every image, and with spin if either end needs it."""
    assert first.structure and first.ions
    keys: dict[str, object] = {}
    if not first.fermions.spin and settings.leaves_open("system.spin"):
        undecided = first.settings.with_keys({"system.spin": None})
        has_orbitals = isinstance(first.method, LevelMethod)
        for end in (course.frames.first, course.frames.last):
            if (needs := spin_keys(undecided, end, first.ions, has_orbitals))["system.spin"]:
                keys = needs
    structure = _boxed(first.structure, course.images, first.settings.system.vacuum)
    if structure is first.structure and not keys:
        return first
    keys["system.boundary"] = first.settings.system.boundary
    return resolve(settings.with_keys(keys), structure)


def _boxed(structure: Structure, images: Array, vacuum: float | None) -> Structure:
    """The structure in its own box if that leaves all images room, or else in one around them."""
    if all(pbc := structure.pbc):
        return structure
    points = images.reshape(-1, 3)
    vacuum = vacuum or min(room_in(structure).min(), Vacuum.of(pbc).default)
    if clearances(points - structure.origin, structure.cell, pbc).min() > vacuum - 1e-6:
        return structure
    points = np.concatenate([structure.positions, points])
    cell, origin, _ = open_box(points, structure.cell, vacuum, pbc)
    note = f"made a box {vacuum:.3g} bohr beyond the outermost atoms of all images"
    return replace(structure, cell=cell, origin=origin, note=note)


def _moments(base: Setup, course: Course) -> list[Array | None]:
    """Each image's starting moments: those of the nearer end, if the ends have their own."""
    assert base.ions
    first, last = (
        base.moments
        if end.magnetic_moments is None
        else atomic_moments(base.settings, end, base.ions, has_orbitals=True)
        for end in (course.frames.first, course.frames.last)
    )
    return [first if 2 * number <= course.count + 1 else last for number in range(course.count + 2)]


def _shape_doubts(band: Band) -> list[str]:
    """What the profile shows beside a single top."""
    energies, spline, notes = band.profile.energies, band.profile.fit_energies, []
    if not band.has_barrier:
        notes.append(
            "the path has no maximum between its ends, so the barrier is only their difference in "
            "energy; the higher end may be no minimum"
        )
    if (missed := spline.max() - energies.max()) > _MISSED_TOP:
        notes.append(
            f"the forces suggest a top between two images, {missed * Hartree:.2f} eV above the "
            "highest; raise neb.images"
        )
    banks = np.minimum(np.maximum.accumulate(energies), np.maximum.accumulate(energies[::-1])[::-1])
    if (depths := banks - energies).max() > LEAST_HUMP:
        notes.append(
            f"the path has a minimum near image {depths.argmax()}, {depths.max() * Hartree:.3f} eV "
            "deep, and so consists of several steps; the barrier is that of its highest point"
        )
    return notes


def _spin_doubts(answers: list[Answer]) -> list[str]:
    return [
        f"the magnetization jumps from {before.magnetization:.2f} to {after.magnetization:.2f} "
        f"after image {number}, so the path crosses between magnetic states; "
        "system.magnetization keeps it in one"
        for number, (before, after) in enumerate(pairwise(answers))
        if abs(after.magnetization - before.magnetization) > _SPIN_JUMP
    ]
