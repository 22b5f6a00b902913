"""The crystals whose levels are held against pw.x, and the distance of two densities of states."""

import numpy as np
from ase.build import bulk
from scipy.ndimage import gaussian_filter1d
from systems import files, kohn_sham
from tables import MEV

EV = MEV / 1000
_SPMS = "spms-pbe/{}.upf"
_DOJO = files("dojo-pbe/{}.upf", "Ga", "As")
_MAGNET = {"spin": True, "magnetic_moments": {"Fe": 2.5}}
CRYSTALS = {
    "Si": kohn_sham(bulk("Si"), "spms", 13, 5, "pbe"),
    "GaAs": kohn_sham(bulk("GaAs", "zincblende", 5.65), _DOJO, 30, 3, "pbe"),
    "Cu": kohn_sham(bulk("Cu"), files(_SPMS, "Cu"), 37, 5, "pbe"),
    "Fe": kohn_sham(bulk("Fe", a=2.83), files(_SPMS, "Fe"), 36, 5, "pbe", **_MAGNET),
}


def largest_error(found, exact):
    """The largest error of a level up to μ + 5 eV, in meV. It is infinite if `found` lacks one."""
    own = found.eigenvalues.values
    wanted, count = exact < found.mu + 5 / EV, own.shape[2]
    if wanted[..., count:].any():
        return np.inf
    return MEV * np.abs(own - exact[..., :count])[wanted[..., :count]].max()


def dos_distance(result, reference, width=0.3 / EV, variable="dos"):
    """∫|difference| below μ of two densities of states per particle, broadened to `width`."""
    below = reference.level.values[reference.level.values <= reference.mu]

    def per_particle(data):
        levels, own = data.level.values, reference.settings["method"]["smearing"]
        rows = data[variable].values.reshape(-1, len(levels)) / data.particles
        if width > own:
            spread = np.sqrt((width**2 - own**2) / 2) / (levels[1] - levels[0])
            rows = gaussian_filter1d(rows, spread)
        return np.array([np.interp(below, levels, row, left=0) for row in rows])

    return np.trapezoid(np.abs(per_particle(result) - per_particle(reference)), below).sum()
