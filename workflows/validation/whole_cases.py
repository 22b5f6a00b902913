"""Small whole cells, at cutoffs and meshes that are cheap rather than converged."""

from ase.build import bulk, graphene, molecule
from ase.cluster import Icosahedron
from espresso import as_upf
from systems import POTENTIALS, aluminium, files, kohn_sham, rattled, silicon


def boxed(atoms, edge):
    """The atoms, centred in an open cube whose `edge` is in ångström."""
    atoms.set_cell([edge] * 3)
    atoms.center()
    atoms.pbc = False
    return atoms


def _iron():
    return rattled(bulk("Fe", a=2.83, cubic=True), 0.04)


def _graphene():
    """Graphene with one atom moved by 1e-4 Å, which is enough to lose the symmetry."""
    atoms = graphene(vacuum=3.5)
    atoms.positions[0, 0] += 1e-4
    atoms.pbc = True
    return atoms


_SPMS = "spms-pbe/{}.upf"
_BLPS = "{}.lda.recpot"
_MAGNET = {"spin": True, "magnetic_moments": {"Fe": 2.5}}
_TRIPLET = {"spin": True, "magnetic_moments": {"O": 1}, "magnetization": 2}
LOCAL = {
    "Al4": kohn_sham(rattled(aluminium()), "builtin", 8, 3),
    "Si8": kohn_sham(rattled(silicon()), files(_BLPS, "Si"), 10, 2),
    "Mg2": kohn_sham(rattled(bulk("Mg")), {"Mg": POTENTIALS / "Mg_OEPP_PZ.UPF"}, 10, (5, 5, 3)),
    "GaAs": kohn_sham(rattled(bulk("GaAs", "zincblende", 5.65)), files(_BLPS, "Ga", "As"), 12, 3),
    "Al13": kohn_sham(boxed(rattled(Icosahedron("Al", 2, 4.05)), 18), "builtin", 5),
}
NONLOCAL = {
    "Si2-spms": kohn_sham(rattled(bulk("Si")), "spms", 10, 3, "pbe"),
    "Si2-symmetric": kohn_sham(bulk("Si"), "spms", 10, 2, "pbe"),
    "Si2-dojo": kohn_sham(rattled(bulk("Si")), files("dojo-pbe/{}.upf", "Si"), 14, 3, "pbe"),
    "Si2-dojo-lda": kohn_sham(rattled(bulk("Si")), files("dojo-lda/{}.upf", "Si"), 14, 3, "lda-pw"),
    "GaAs-dojo": kohn_sham(
        rattled(bulk("GaAs", "zincblende", 5.65)),
        files("dojo-pbe/{}.upf", "Ga", "As"),
        35,
        2,
        "pbe",
    ),
    "NaCl-sg15": kohn_sham(
        rattled(bulk("NaCl", "rocksalt", 5.64)), files("sg15-pbe/{}.upf", "Na", "Cl"), 30, 2, "pbe"
    ),
    "MgO-spms": kohn_sham(
        rattled(bulk("MgO", "rocksalt", 4.21)), files(_SPMS, "Mg", "O"), 30, 2, "pbe"
    ),
    "C2-moved": kohn_sham(_graphene(), files(_SPMS, "C"), 25, (4, 4, 1), "pbe"),
    "Cu-spms": kohn_sham(bulk("Cu"), files(_SPMS, "Cu"), 30, 6, "pbe"),
    "Fe2-spms": kohn_sham(_iron(), files(_SPMS, "Fe"), 30, 3, "pbe", **_MAGNET),
    "Fe-dojo": kohn_sham(
        bulk("Fe", a=2.83), files("dojo-pbe/{}.upf", "Fe"), 40, 6, "pbe", **_MAGNET
    ),
    "H2O-spms": kohn_sham(boxed(rattled(molecule("H2O"), 0.03), 8), "spms", 30, xc="pbe"),
    "O2-sg15": kohn_sham(
        boxed(molecule("O2"), 8), files("sg15-pbe/{}.upf", "O"), 25, xc="pbe", **_TRIPLET
    ),
}
CASES = LOCAL | NONLOCAL

CONVERTED = {"Si8"}
"""The cases whose potential both programs read as a UPF: pw.x drops BLPS's tail past 10 bohr."""
PEER_KEYS = {
    # At so low a cutoff, pw.x's Martyna–Tuckerman correction errs by more than the images do.
    "Al13": {"system": {"assume_isolated": "none"}},
    # The default, 240 Ry, cuts off the core charge. From 360 to 960 Ry the answer is the same.
    "MgO-spms": {"system": {"ecutrho": 480}},
}


def tables_of(name, scratch):
    """A case's input for both programs."""
    tables = CASES[name]
    if name not in CONVERTED:
        return tables
    converted = {}
    for symbol, file in tables["system"]["pseudopotentials"].items():
        converted[symbol] = scratch / f"{symbol}.upf"
        converted[symbol].write_text(as_upf(symbol, file))
    return tables | {"system": tables["system"] | {"pseudopotentials": converted}}
