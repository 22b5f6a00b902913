"""The force on an atom near the face of a fragment's core, where two fragments' densities meet."""

from collections.abc import Sequence

from stdask.arrays import Array
from stdask.parallel.layout import Layout
from stdask.pseudopotentials.neutral_atom import BONDING_DENSITY, neutral_potential
from stdask.pseudopotentials.species import Species
from stdask.solvers.kohn_sham.cuts.geometry import Fragment
from stdask.system.grid import Grid
from stdask.system.superposition import Profiles, Sites, forces_and_virial, sites_by_chunk

# The correction reaches no farther from an atom, in bohr.
_LONGEST_CORRECTION = 3.5


def face_forces(
    fragment: Fragment,
    box: Grid,
    density: Array,
    weights: Array,
    atoms: Sites,
    shares: Array,
    species: Sequence[Species],
) -> tuple[Array, Array]:
    """The forces that move the core's weight p from the density to the atoms near its faces.

    The projectors' force has the weight p(R), and the local potential's p(r). The two nearly
    cancel, so the slope of p times the fragments' small mismatch would leave a large error.
    `weights` are p on the box's points, and `shares` at its atoms.
    """
    cuts = zip(fragment.intervals, box.plane_spacing, strict=True)
    face_widths = (2 * side.softness * step for side, step in cuts if side.is_cut)
    reach = min(_LONGEST_CORRECTION, *face_widths)
    [sites] = sites_by_chunk(atoms, box, [[0, n] for n in box.shape], reach)
    profiles, [region] = neutral_profiles(species, reach), Layout.whole(box.shape).regions
    whole, cored = (
        forces_and_virial(n, region, sites, box, profiles)[0] for n in (density, density * weights)
    )
    return sites.atoms, shares[sites.atoms, None] * whole - cored


def neutral_profiles(species: Sequence[Species], reach: float) -> Profiles:
    functions = [neutral_potential(element, reach, BONDING_DENSITY) for element in species]
    return Profiles.tabulate(functions, [reach] * len(species))
