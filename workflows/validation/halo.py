"""The errors of fragments against their halo: a picture of the manual, in five minutes."""

from dataclasses import replace
from math import ceil, inf

import matplotlib.pyplot as plt
import numpy as np
from fragments import Case, errors
from systems import aluminium, rattled, silicon
from tables import DOCS

CASES = [
    Case("Al, cut along one axis", rattled(aluminium((7, 2, 2))), [13.4, inf, inf], (2, 1, 2)),
    Case(
        "Si, cut along one axis",
        rattled(silicon((5, 1, 1))),
        [12.8, inf, inf],
        (1, 1, 2),
        6,
        "spms",
    ),
]
HALOS = np.arange(4, 13.1, 1.5)


def jump_at_a_face(case, step=0.005):
    """The jump in the error of an atom's force as it crosses from one core to the next, in eV/Å."""
    case = replace(case, atoms=case.atoms.copy())
    first = case.cut()
    points, lengths = first.density.shape[0], case.atoms.cell.lengths()
    face = (ceil(points / first.fragments[0]) - 0.5) / points * lengths[0]
    atom, sides = np.abs(case.atoms.positions[:, 0] - face).argmin(), []
    case.atoms.positions[:, 0] += face - case.atoms.positions[atom, 0] - step
    for _ in range(2):
        sides.append(errors(case.cut(), case.whole())[2][atom])
        case.atoms.positions[atom, 0] += 2 * step
    return np.abs(sides[1] - sides[0]).max()


if __name__ == "__main__":
    print(f"Across a core's face, a force's error changes by {jump_at_a_face(CASES[1]):.4f}")
    figure, panels = plt.subplots(1, 3, figsize=(10, 3.1), layout="constrained")
    for case in CASES:
        whole, rows = case.whole(), []
        for halo in [*HALOS.tolist(), "auto"]:
            result = case.cut(halo)
            energy, distance, forces = errors(result, whole)
            rows.append(
                [
                    result.settings["method"]["halo"],
                    energy,
                    100 * distance,
                    np.sqrt(np.mean(forces**2)),
                ]
            )
            print(case.title, np.round(rows[-1], 3), flush=True)
        halos, *columns = np.transpose(rows)
        for panel, values in zip(panels, columns, strict=True):
            [line] = panel.plot(halos[:-1], values[:-1], ".-", label=case.title)
            panel.plot(halos[-1], values[-1], "*", color=line.get_color(), markersize=12)
    labels = ["energy error / (meV/atom)", "density distance / %", "force error, rms / (eV/Å)"]
    for panel, label in zip(panels, labels, strict=True):
        panel.set(xlabel="halo / bohr", ylabel=label)
        panel.axhline(0, color="0.7", linewidth=0.8)
    panels[1].plot([], "k*", label='halo = "auto"')
    panels[1].legend(frameon=False)
    figure.savefig(DOCS / "images" / "halo.png", dpi=110)
