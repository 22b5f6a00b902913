"""An ion that is known in closed form in both spaces, written in each file format."""

from dataclasses import dataclass

import numpy as np
from ase.data import atomic_numbers
from ase.units import Bohr, Hartree
from scipy.special import erf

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


def _rows(*values):
    rows = enumerate(zip(EVEN_MESH, *values, strict=True), start=1)
    return "".join(f"{index} {columns(row)}" for index, row in rows)
