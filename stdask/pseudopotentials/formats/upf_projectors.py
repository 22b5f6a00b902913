"""The nonlocal part of a UPF file: r β(r) in each PP_BETA, and D in rydberg in PP_DIJ."""

import re

import numpy as np

from stdask.arrays import Array
from stdask.errors import InputError
from stdask.pseudopotentials.formats.fortran import number, numbers
from stdask.pseudopotentials.formats.radial_data import ProjectorChannel
from stdask.pseudopotentials.formats.upf_tags import Section, Sections

RYDBERG = 0.5
_FEWEST_POINTS = 10
_NONZERO = re.compile(r"[+-]?(?=[0.]*[1-9])\d*\.\d*([deDE]?[+-]?\d+)?")


def read_channels(sections: Sections, version: int, size: int) -> list[ProjectorChannel]:
    """The projectors that act, by angular momentum, on a mesh of `size` points."""
    betas = sections.every("PP_BETA")
    tables = [_values(beta, version) for beta in betas]
    if not any(table.any() for table in tables):
        return []
    text = sections.only("PP_DIJ").text
    matrix = _sparse_matrix(text, len(betas)) if version == 1 else numbers(text, "PP_DIJ")
    if matrix.size and not matrix.any():
        return []
    if matrix.size != len(betas) ** 2:
        raise InputError(f"is damaged: PP_DIJ has {matrix.size} values for {len(betas)} projectors")
    matrix = RYDBERG * matrix.reshape(len(betas), len(betas))

    functions, momenta = np.zeros((len(betas), size)), np.zeros(len(betas), int)
    indices, ends = [], []
    for beta, table in zip(betas, tables, strict=True):
        index, momentum, end = _labels(beta, version, len(table), size)
        if index not in range(1, len(betas) + 1) or index in indices:
            raise InputError(f"is damaged: one of {len(betas)} PP_BETA has the index {index}")
        functions[index - 1, : len(table)], momenta[index - 1] = table, momentum
        indices.append(index)
        ends.append(end)
    functions[:, max(ends) :] = 0  # pw.x cuts them there too.
    if matrix[momenta[:, None] != momenta].any():
        raise InputError("is damaged: PP_DIJ couples projectors of different angular momenta")
    members = {int(momentum): momenta == momentum for momentum in np.unique(momenta)}
    return [
        ProjectorChannel(momentum, matrix[np.ix_(rows, rows)], functions[rows])
        for momentum, rows in members.items()
    ]


def _values(beta: Section, version: int) -> Array:
    if version == 2:
        return numbers(beta.text, "PP_BETA")
    # A line of labels, the number of values, the values, and perhaps more labels.
    count, *words = beta.text.strip().partition("\n")[2].split() or [""]
    size = int(number(count, "PP_BETA"))
    rest = words[size : size + 3]  # at most two radii, and then words
    surplus = len(rest) == 3 and all(_NONZERO.fullmatch(word) for word in rest)
    if len(words) < size or surplus:
        raise InputError(f"is cut short or damaged: PP_BETA should have {size} values")
    return numbers(" ".join(words[:size]), "PP_BETA")


def _labels(beta: Section, version: int, length: int, size: int) -> tuple[int, int, int]:
    """A projector's index, its angular momentum, and the number of points that it reaches."""
    if version == 1:
        words, declared = [*beta.text.split()[:2], str(length)], length
    else:
        given = beta.attributes
        if "angular_momentum" not in given:
            raise InputError("PP_BETA has no angular_momentum")
        words = [given.get("index", "1"), given["angular_momentum"]]
        words += [given.get("cutoff_radius_index", "0")]
        declared = int(number(given.get("size", str(size)), "the size of PP_BETA"))
    if length < _FEWEST_POINTS:
        raise InputError(f"is damaged: PP_BETA has only {length} values")
    if length != declared or length > size:
        raise InputError(f"is cut short or damaged: PP_BETA has {length} of {declared} values")
    index, momentum, end = (int(number(word, "PP_BETA")) for word in words)
    return index, momentum, end if end > 0 else size


def _sparse_matrix(text: str, count: int) -> Array:
    """D in version 1: the number of entries, then a line "i j D" for each in one triangle."""
    first, *lines = [line.split() for line in text.split("\n") if line.strip()] or [[""]]
    if len(lines) != number(first[0], "PP_DIJ") or any(len(line) < 3 for line in lines):
        raise InputError(f"is cut short or damaged: PP_DIJ should have {first[0]} lines of i, j, D")
    matrix = np.zeros((count, count))
    for line in lines:
        i, j, strength = numbers(" ".join(line[:3]), "PP_DIJ")
        if not {i, j} <= set(range(1, count + 1)):
            raise InputError(f"is damaged: PP_DIJ has an entry {i:g}, {j:g} for {count} projectors")
        matrix[int(i) - 1, int(j) - 1] = matrix[int(j) - 1, int(i) - 1] = strength
    return matrix
