"""Systems and measures that many tests share."""

import numpy as np
from ase.build import bulk
from ase.cluster import Icosahedron

PAPER_METHODS = ("tf", "st3p", "st5", "st5-inf", "st7", "st7-finite")


def aluminium(repeat=1, rattle=0.05):
    atoms = bulk("Al", a=4.05, cubic=True).repeat(repeat)
    atoms.rattle(rattle, seed=1)
    return atoms


def icosahedron(shells):
    atoms = Icosahedron("Al", shells, latticeconstant=4.05)
    atoms.cell = [0, 0, 0]
    return atoms


def disorder(shape, seed=0, amplitude=0.15, correlation=2.0):
    """A smooth, periodic random field; `correlation` is in points."""
    noise = np.random.default_rng(seed).normal(size=shape)
    squared = sum(f**2 for f in np.ix_(*map(np.fft.fftfreq, shape)))
    field = np.fft.ifftn(
        np.fft.fftn(noise) * np.exp(-2 * squared * (np.pi * correlation) ** 2)
    ).real
    return amplitude * field / field.std()


def values(result):
    """A result's density as an array. An array stands for itself."""
    return np.asarray(getattr(result, "density", result))


def distance(first, second):
    return np.abs(values(first) - values(second)).sum() / values(second).sum()


def largest_change(first, second):
    return np.abs(values(first) - values(second)).max() / values(second).max()


def charge(result):
    return abs(np.linalg.det(result.cell)) * float(result.density.mean())


def lattice(case):
    """The potential of a reference lattice, and its gradient."""
    units = np.eye(len(case["axes"]))
    waves = [
        (2 * np.pi * m / axis["length"] * unit, amplitude, phase)
        for axis, unit in zip(case["axes"], units, strict=True)
        for m, amplitude, phase in axis["terms"]
    ]
    return (
        lambda r: sum(a * np.cos(r @ q + p) for q, a, p in waves),
        lambda r: sum(-a * np.outer(np.sin(r @ q + p), q) for q, a, p in waves),
    )


def grid_points(cell, shape):
    """The positions of a grid, with the Cartesian component last."""
    cell = np.diag(cell) if np.ndim(cell) == 1 else np.asarray(cell)
    return np.stack(np.indices(shape), axis=-1) / shape @ cell
