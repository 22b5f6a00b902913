"""How the energy of each of libxc's GGAs depends on the floor, for the PBE density of water.

    python density_floor.py

It prints those that move by more than 1 meV, and writes the table of the manual. It takes three
minutes.
"""

import numpy as np
from ase.build import molecule
from ase.units import Bohr
from systems import kohn_sham
from tables import MEV, write_row
from whole_cases import boxed

import stdask
from stdask.errors import InputError
from stdask.parallel.executor import Threads
from stdask.parallel.field import Field
from stdask.parallel.layout import Layout
from stdask.system.grid import Grid
from stdask.terms.parts import Density
from stdask.terms.xc.libxc import Libxc
from stdask.terms.xc.libxc_doubts import doubts_about
from stdask.terms.xc.libxc_library import all_names
from stdask.terms.xc.semilocal import DENSITY_FLOOR, Semilocal

HEADER = ["GGAs", "Number", "Median / meV", "Largest / meV"]
EDGE = 8


def changes():
    """For each GGA, the larger of the changes without spin and with n↑ = 3n↓, in meV."""
    result = stdask.run(kohn_sham(boxed(molecule("H2O"), EDGE), "spms", 20, xc="pbe"))
    n = result.density.values
    grid = Grid(EDGE / Bohr * np.eye(3), n.shape, (False,) * 3, np.zeros(3))
    density = tuple(Field.from_array(values, Layout.whole(n.shape)) for values in (n, n / 2))

    def change(functional, spins):
        terms = (
            Semilocal(grid, functional, floor) for floor in (DENSITY_FLOOR, DENSITY_FLOOR / 10)
        )
        return MEV * np.ptp(
            [Threads(1).run(term(Density.of(*density[:spins]))[0]) for term in terms]
        )

    for name in all_names():
        if name.startswith("gga"):
            try:
                functional = Libxc.named([name])
            except InputError:
                continue
            yield name, np.max([change(functional, spins) for spins in (1, 2)])


if __name__ == "__main__":
    groups = {"Without a warning about vacuum": [], "With one": []}
    for name, change in changes():
        warned = any("ill-behaved" in doubt for doubt in doubts_about([name]))
        [*groups.values()][warned].append(change)
        if not change < 1:
            print(f"{name:20}{change:10.1f} meV{', warned' * warned}", flush=True)
    for title, group in groups.items():
        row = [title, len(group), f"{np.median(group):.1f}", f"{np.max(group):,.0f}"]
        write_row("density floor", HEADER, row)
