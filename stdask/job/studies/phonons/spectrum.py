"""What follows from force constants: bands, modes, the density of states and thermal properties."""

import warnings
from itertools import pairwise

import numpy as np
from ase import units
from phonopy import Phonopy
from phonopy.harmonic.dynmat_to_fc import get_commensurate_points
from phonopy.phonon.mesh import Mesh

from stdask.arrays import Array
from stdask.job.studies.phonons.crystal import TERAHERTZ
from stdask.job.studies.phonons.harmonic import HarmonicCrystal
from stdask.setup.band_path import ZonePath
from stdask.storage.result import Contents
from stdask.storage.stores import Variable
from stdask.system.bravais import Lattice

# A frequency below this many THz is that of a translation or a rotation, up to rounding.
_ZERO = 1e-3
# An imaginary frequency counts from this many THz on, which is 1/cm.
_LEAST_IMAGINARY = 0.03
_PATH_POINTS = 240
# The mesh of q-points holds about this number of modes, whatever the cell's size and dimension.
_MESH_MODES = 200_000
# The density of states has Gaussian lines, whose standard deviation is this share of its range.
_LINE_WIDTH = 0.009
_TEMPERATURES = np.arange(0.0, 1001, 10)
_KILOJOULE_PER_MOLE = units.kJ / units.mol / units.Hartree


def zone_path(phonopy: Phonopy, periodic: list[bool], name: str | None) -> ZonePath:
    cell = phonopy.primitive.cell
    lattice = Lattice.of(cell, periodic)
    return ZonePath.through(lattice, cell / units.Bohr * np.c_[periodic], name, _PATH_POINTS)


def spectrum(harmonic: HarmonicCrystal, path: ZonePath | None) -> Contents:
    """The phonons of a crystal along `path` and on a mesh, or without a path of a molecule."""
    phonopy = harmonic.phonopy()
    stretches = _stretches(path)
    # phonopy would remark on the mesh of a skewed cell, and on Γ where some atoms are fixed.
    with warnings.catch_warnings(action="ignore"):
        mesh = phonopy.run_mesh(_mesh(phonopy, harmonic.crystal.periodic), is_gamma_center=True)
        thermal = _thermal(phonopy)
    bands = _bands(phonopy, stretches, path)
    contents = bands | _modes(phonopy, harmonic, _direction(stretches[0][0])) | thermal
    on_path = np.asarray(bands.variables["frequencies"].data) / TERAHERTZ
    contents |= _stability(phonopy, mesh, on_path)
    return contents | _dos(phonopy, mesh) if path else contents


def _stretches(path: ZonePath | None) -> list[tuple[Array, Array]]:
    """The q-points and the distances of each straight piece of the path. Γ always comes first.

    Each piece has both its ends, for a polar crystal's frequencies at Γ depend on the direction.
    """
    gamma = (np.zeros((1, 3)), np.zeros(1))
    if not path:
        return [gamma]
    ends = [index for index, _ in path.labels]
    pieces = [slice(a, b + 1) for a, b in pairwise(ends) if path.distances[b] > path.distances[a]]
    stretches = [(path.kpoints[piece], path.distances[piece]) for piece in pieces]
    return [gamma, *stretches] if path.kpoints[0].any() else stretches


def _direction(qpoints: Array) -> Array:
    return qpoints[-1] - qpoints[0] if len(qpoints) > 1 else np.array([1.0, 0, 0])


def _frequencies(phonopy: Phonopy, qpoints: Array) -> Array:
    """The frequencies in THz along a straight line of q-points."""
    frequencies = phonopy.run_qpoints(qpoints, nac_q_direction=_direction(qpoints)).frequencies
    return np.where(np.abs(frequencies) < _ZERO, 0.0, frequencies)


def _bands(
    phonopy: Phonopy, stretches: list[tuple[Array, Array]], path: ZonePath | None
) -> Contents:
    qpoints, distances = map(np.concatenate, zip(*stretches, strict=True))
    frequencies = np.concatenate([_frequencies(phonopy, line) for line, _ in stretches])
    variables = {
        "frequencies": Variable(("qpoint", "mode"), frequencies * TERAHERTZ, "hartree"),
        "qpoints": Variable(("qpoint", "vector"), qpoints),
    }
    if not path:
        return Contents(variables, {})
    variables["distance"] = Variable(("qpoint",), distances, "1/bohr")
    labels = []
    for index, name in path.labels:
        is_there = (distances == path.distances[index]) & (qpoints == path.kpoints[index]).all(1)
        labels.append([int(is_there.argmax()), name])
    cell = (phonopy.primitive.cell / units.Bohr).tolist()
    facts = {"path": path.name, "labels": labels, "lattice": path.lattice, "zone_cell": cell}
    return Contents(variables, facts)


def _modes(phonopy: Phonopy, harmonic: HarmonicCrystal, direction: Array) -> Contents:
    """How each mode at Γ displaces the atoms of the input's cell."""
    at_gamma = phonopy.run_qpoints(
        [[0, 0, 0]], with_dynamical_matrices=True, nac_q_direction=direction
    )
    assert at_gamma.dynamical_matrices is not None
    primitive, vectors = phonopy.primitive, np.linalg.eigh(at_gamma.dynamical_matrices[0].real)[1]
    moves = vectors.T.reshape(len(vectors), -1, 3) / np.sqrt(primitive.masses)[:, None]
    owners = [primitive.p2p_map[atom] for atom in primitive.s2p_map[:: harmonic.crystal.copies]]
    modes = np.zeros((len(moves), len(harmonic.fixed), 3))
    modes[:, ~harmonic.fixed] = moves[:, owners]
    modes /= np.linalg.norm(modes, axis=(1, 2), keepdims=True)
    return Contents({"mode_displacements": Variable(("mode", "atom", "component"), modes)}, {})


def _mesh(phonopy: Phonopy, periodic: list[bool]) -> list[int]:
    """Odd counts of q-points that are about equally far apart along each periodic axis."""
    lengths = np.linalg.norm(np.linalg.inv(phonopy.primitive.cell), axis=0)
    points = _MESH_MODES / (3 * len(phonopy.primitive))
    density = (points / lengths[periodic].prod()) ** (1 / max(sum(periodic), 1))
    return (np.rint(density * lengths * periodic).astype(int) | 1).tolist()


def _dos(phonopy: Phonopy, mesh: Mesh) -> Contents:
    lowest, highest = mesh.frequencies.min(), mesh.frequencies.max()
    width = _LINE_WIDTH * (highest - lowest)
    dos = phonopy.run_total_dos(width, lowest - 4 * width, highest + 4 * width, width / 2)
    variables = {
        "frequency": Variable(("frequency",), dos.frequency_points * TERAHERTZ, "hartree"),
        "phonon_dos": Variable(("frequency",), np.asarray(dos.dos) / TERAHERTZ, "1/hartree"),
    }
    return Contents(variables, {"qpoint_mesh": mesh.mesh_numbers.tolist()})


def _thermal(phonopy: Phonopy) -> Contents:
    """The thermal properties of the real modes, for one cell."""
    thermal = phonopy.run_thermal_properties(temperatures=_TEMPERATURES, cutoff_frequency=_ZERO)
    assert thermal.thermal_properties
    _, free_energy, entropy, heat_capacity = thermal.thermal_properties
    free_energy = free_energy * _KILOJOULE_PER_MOLE
    gas_constant = units._k * units._Nav
    variables = {
        "temperature": Variable(("temperature",), _TEMPERATURES, "K"),
        "free_energy": Variable(("temperature",), free_energy, "hartree"),
        "entropy": Variable(("temperature",), entropy / gas_constant, "k_B"),
        "heat_capacity": Variable(("temperature",), heat_capacity / gas_constant, "k_B"),
    }
    return Contents(variables, {"zero_point_energy": float(free_energy[0])})


def _stability(phonopy: Phonopy, mesh: Mesh, on_path: Array) -> Contents:
    """The most imaginary frequencies, or zero, and the share of the mesh's modes that is imaginary.

    Only at the q-points that fit into the supercell is a frequency computed, and not interpolated.
    """
    multiples = np.rint(np.linalg.inv(phonopy.primitive.primitive_matrix)).astype(int)
    exact = phonopy.run_qpoints(get_commensurate_points(multiples)).frequencies

    def most_imaginary(*frequencies: Array) -> float:
        lowest = min(values.min() for values in frequencies)
        return float(lowest * TERAHERTZ) if lowest < -_LEAST_IMAGINARY else 0.0

    shares = (mesh.frequencies < -_ZERO).mean(axis=1)
    facts = {
        "imaginary_frequency": most_imaginary(exact, on_path, mesh.frequencies),
        "commensurate_imaginary_frequency": most_imaginary(exact),
        "imaginary_share": float(np.average(shares, weights=mesh.weights)),
    }
    return Contents({}, facts)
