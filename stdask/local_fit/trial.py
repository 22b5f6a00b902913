"""A potential on trial: its crystals without orbitals, and their errors against the reference."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stdask.local_fit.crystals import Crystal, Sample, equilibrium
from stdask.local_fit.reference import Reference
from stdask.parallel.executor import Executor
from stdask.pseudopotentials.formats.upf_writer import local_upf
from stdask.pseudopotentials.soft_ion import SoftIon


class LatticeError(NamedTuple):
    """A crystal's relative errors against Kohn–Sham. They are NaN if it is not bound."""

    lattice_constant: float
    bulk_modulus: float


@dataclass(frozen=True, eq=False)
class Trial:
    """A local potential, which the runs get as a user's runs would."""

    pseudopotentials: str | dict[str, Path]
    """The value of that key of the input."""
    xc: str
    executor: Executor

    @classmethod
    @contextmanager
    def of(cls, ion: SoftIon, xc: str, executor: Executor) -> Iterator["Trial"]:
        with tempfile.TemporaryDirectory(prefix="stdask-") as folder:
            file = Path(folder, f"{ion.symbol}.upf")
            file.write_text(local_upf(ion.species("the fit", xc)))
            yield cls({ion.symbol: file}, xc, executor)

    def sample(self, crystal: Crystal, method: str, spacing: float | None = None) -> Sample:
        tables = {
            "system": {"pseudopotentials": self.pseudopotentials},
            "method": {"name": method},
            "interaction": {"xc": self.xc},
            "grid": {"spacing": spacing} if spacing else {},
        }
        return crystal.solved(tables, self.executor)

    def errors(self, reference: Reference, method: str) -> dict[str, LatticeError]:
        """The errors of a method at its defaults, in each of the reference's lattices."""
        symbol, errors = reference.species.symbol, {}

        def pressure(lattice: str, volume: float) -> float:
            return self.sample(Crystal(symbol, lattice, volume), method).pressure

        for lattice, exact in reference.equilibria.items():
            found = equilibrium(partial(pressure, lattice), exact.volume)
            volume, modulus = np.divide(found or (math.nan, math.nan), exact).tolist()
            errors[lattice] = LatticeError(volume ** (1 / 3) - 1, modulus - 1)
        return errors
