"""Ions that are known in closed form, written in each file format."""

from dataclasses import dataclass

import numpy as np
from ase.data import atomic_numbers
from ase.units import Bohr, Hartree
from scipy.linalg import block_diag
from scipy.special import erf, gamma

EVEN_MESH = np.linspace(0, 12, 601)
LOG_MESH = 5e-4 * 1.0247 ** np.arange(480)


def columns(values, count=4):
    words = [f"{value: .14E}" for value in values]
    return "".join(" ".join(words[i : i + count]) + "\n" for i in range(0, len(words), count))


@dataclass(frozen=True)
class Ion:
    """A Gaussian charge with a Gaussian barrier."""

    symbol: str = "Al"
    valence: float = 3
    width: float = 0.7
    barrier: float = 4.0

    def real(self, r):
        r = np.maximum(r, 1e-12)
        x = r / (np.sqrt(2) * self.width)
        return self.barrier * np.exp(-(x**2)) - self.valence * erf(x) / r

    def form_factor(self, q):
        x = np.maximum(q * self.width, 1e-12) ** 2 / 2
        barrier = self.barrier * (2 * np.pi) ** 1.5 * self.width**3 * np.exp(-x)
        return barrier - 2 * np.pi * self.valence * self.width**2 * np.expm1(-x) / x

    def recpot(self, step=0.02, scale_error=0.0):
        q = np.arange(0, 24, step)
        v = self.form_factor(q)
        v[1:] -= 4 * np.pi * self.valence / q[1:] ** 2
        table = columns([q[-1] * (1 + scale_error) / Bohr]) + columns(v * Hartree * Bohr**3, 3)
        return f"START COMMENT\nA model\nEND COMMENT\n3 5\n{table}1000\n"

    def _upf_tables(self):
        mesh = f"<PP_MESH>\n<PP_R>\n{columns(LOG_MESH)}</PP_R>\n</PP_MESH>\n"
        return f"{mesh}<PP_LOCAL>\n{columns(2 * self.real(LOG_MESH))}</PP_LOCAL>\n"

    def upf1(self, projector=0.0, strength=1.0):
        return (
            "<PP_INFO>\nA model\n</PP_INFO>\n<PP_HEADER>\n0 Version Number\n"
            f"{self.symbol} Element\nNC Norm - Conserving pseudopotential\n"
            "F Nonlinear Core Correction\n"
            "SLA PZ NOGX NOGC PZ Exchange-Correlation functional\n"
            f"{self.valence} Z valence\n0.0 Total energy\n0.0 0.0 Suggested cutoffs\n"
            f"0 Max angular momentum component\n{len(LOG_MESH)} Number of points in mesh\n"
            "0 1 Number of Wavefunctions, Number of Projectors\nWavefunctions nl l occ\n"
            f"</PP_HEADER>\n{self._upf_tables()}<PP_NONLOCAL>\n<PP_BETA>\n1 0 Beta L\n"
            f"{len(LOG_MESH)}\n{columns(projector * np.exp(-LOG_MESH))}</PP_BETA>\n<PP_DIJ>\n"
            f"1 Number of nonzero Dij\n1 1 {strength}\n</PP_DIJ>\n</PP_NONLOCAL>\n"
        )

    def upf2(self, projector=0.0, strength=1.0):
        return (
            '<UPF version="2.0.1">\n<PP_INFO>\nA model & <no XML\n</PP_INFO>\n<!-- <PP_R> -->\n'
            f'<PP_HEADER comment="r > 0" element="{self.symbol:>2}" pseudo_type="NC"\n'
            f'core_correction=".false." functional="PZ" z_valence="{self.valence}"\n'
            f'mesh_size="{len(LOG_MESH)}" number_of_proj="1"/>\n{self._upf_tables()}'
            f'<PP_NONLOCAL>\n<PP_BETA.1 index="1">\n{columns(projector * np.exp(-LOG_MESH))}'
            f"</PP_BETA.1>\n<PP_DIJ>\n{strength}\n</PP_DIJ>\n</PP_NONLOCAL>\n</UPF>\n"
        )

    def _abinit_header(self, code):
        return (
            f"A model\n{atomic_numbers[self.symbol]}.0 {self.valence} 260101 zatom,zion,pspd\n"
            f"{code} 2 0 4 {len(EVEN_MESH)} 0 pspcod,pspxc,lmax,lloc,mmax,r2well\n"
            "0 -1 0 rchrg fchrg qchrg\n"
        )

    def psp8(self, projector=0.0, strength=1.0):
        nonlocal_block = f"0 {strength}\n{_rows(projector * np.exp(-EVEN_MESH))}"
        return (
            f"{self._abinit_header(8)}1 0 0 0 0 nproj\n0 extension_switch\n"
            f"{nonlocal_block}4\n{_rows(self.real(EVEN_MESH))}"
        )

    def psp6(self):
        unused = "5\n6\n7\n" + f"{self.valence} 1\n" + "0 0 0\n" * 10 + f"{len(EVEN_MESH)} 1\n"
        return self._abinit_header(6) + unused + _rows(np.exp(-EVEN_MESH), self.real(EVEN_MESH))


@dataclass(frozen=True)
class NonlocalIon(Ion):
    """An `Ion` with Gaussian projectors from s to f, a Gaussian core and an exponential density."""

    # The projectors' matrix D in hartree, for each angular momentum.
    strengths = (((3.0, -0.8), (-0.8, 1.5)), ((2.0, 0.0), (0.0, -0.5)), ((-4.0,),), ((0.7,),))

    def betas(self, momentum, r):
        """The projectors of Hartwigsen, Goedecker and Hutter: normalised, but not orthogonal."""
        powers = momentum + 2 * np.arange(len(self.strengths[momentum]))[:, None]
        x = r / (0.6 * self.width)
        norm = np.sqrt(2 / gamma(powers + 1.5) / (0.6 * self.width) ** 3)
        return norm * x**powers * np.exp(-(x**2) / 2)

    def core(self, r):
        return 0.4 * np.exp(-((r / 0.8) ** 2))

    def atom(self, r):
        return self.valence * 2**3 / (32 * np.pi) * (1 + 2 * r) * np.exp(-2 * r)

    def _upf_parts(self, r):
        """The local part and the densities; each projector's l and r β; and D, in rydberg."""
        tables = {
            "PP_R": r,
            "PP_LOCAL": 2 * self.real(r),
            "PP_NLCC": self.core(r),
            "PP_RHOATOM": 4 * np.pi * r**2 * self.atom(r),
        }
        sections = [f"<{name}>\n{columns(table)}</{name}>\n" for name, table in tables.items()]
        betas = [(momentum, r * beta) for momentum in range(4) for beta in self.betas(momentum, r)]
        return sections, betas, 2 * block_diag(*self.strengths)

    def upf1(self):
        (*sections, atom), betas, matrix = self._upf_parts(LOG_MESH)
        header = super().upf1().partition("<PP_MESH>")[0].replace("F Nonlinear", "T Nonlinear")
        header = header.replace("0 1 Number", "0 6 Number").replace("0.0 0.0 Sugg", "30 120 Sugg")
        size = np.searchsorted(LOG_MESH, 7 * self.width)
        for index, (momentum, beta) in enumerate(betas, start=1):
            table = f"{index} {momentum} Beta L\n{size}\n{columns(beta[:size])}"
            sections.append(f"<PP_BETA>\n{table}2.0 2.0 Rcut, Rcutus\n</PP_BETA>\n")
        entries = [f"{i + 1} {j + 1} {matrix[i, j]}\n" for i, j in np.argwhere(np.triu(matrix))]
        dij = f"<PP_DIJ>\n{len(entries)} Number of nonzero Dij\n{''.join(entries)}</PP_DIJ>\n"
        return header + "".join(sections) + dij + atom

    def upf2(self, r=EVEN_MESH):
        sections, betas, matrix = self._upf_parts(r)
        for index, (momentum, beta) in enumerate(betas, start=1):
            name = f"PP_BETA.{index}"
            sections.append(f'<{name} angular_momentum="{momentum}">\n{columns(beta)}</{name}>\n')
        return (
            f'<UPF version="2.0.1">\n<PP_HEADER element="{self.symbol}" pseudo_type="NC"\n'
            f'core_correction="T" has_so="F" functional="PZ" z_valence="{self.valence}"\n'
            f'wfc_cutoff="30" mesh_size="{len(r)}" number_of_proj="6"/>\n{"".join(sections)}'
            f"<PP_DIJ>\n{columns(matrix.ravel())}</PP_DIJ>\n</UPF>\n"
        )

    def psp8(self):
        r = EVEN_MESH[:301]
        text = (
            f"A model\n{atomic_numbers[self.symbol]} {self.valence} 260101\n8 2 3 4 {len(r)} 0\n"
            "6.0 1.0 0.0 rchrg fchrg qchrg\n2 2 1 1 0 nproj\n1 1 extension_switch\n"
        )
        for momentum, matrix in enumerate(self.strengths):
            energies, rotation = np.linalg.eigh(matrix)
            betas = rotation.T @ self.betas(momentum, r)
            text += f"{momentum} {columns(energies)}{_rows(*r * betas)}"
        core, atom = 4 * np.pi * self.core(r), 4 * np.pi * self.atom(r)
        return text + f"4\n{_rows(self.real(r))}{_rows(core, 0 * r)}{_rows(atom, 0 * r)}"

    def psp6(self):
        """A file with the core charge, but without projectors, which this format cannot hold."""
        rows = zip(EVEN_MESH, 4 * np.pi * self.core(EVEN_MESH), strict=True)
        core = "".join(columns([*row, 0, 0]) for row in rows)
        return super().psp6().replace("0 -1 0", "6 1 0") + core


def _rows(*values):
    rows = enumerate(zip(EVEN_MESH[: len(values[0])], *values, strict=True), start=1)
    return "".join(f"{index} {columns(row)}" for index, row in rows)
