"""From a user's order to a fitted potential with its errors."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from stdask.errors import InputError
from stdask.input.settings import SystemSettings
from stdask.input.values import flag_choice
from stdask.local_fit.fit import METHODS, Fit
from stdask.local_fit.reference import Reference
from stdask.local_fit.trial import LatticeError, Trial
from stdask.parallel.executor import Executor
from stdask.pseudopotentials.formats import read_pseudopotential
from stdask.pseudopotentials.soft_ion import FIT_ELEMENTS, SoftIon
from stdask.pseudopotentials.species import Species
from stdask.setup.ions import load_species

_FUNCTIONALS = ("lda", "lda-pw", "pbe")


class Order(NamedTuple):
    """The pseudopotential to imitate, its file unless it is of SPMS, and the later functional."""

    species: Species
    file: Path | None
    xc: str

    @classmethod
    def checked(cls, element: str, xc: str = "lda", file: Path | None = None) -> "Order":
        if (symbol := element.strip().capitalize()) not in FIT_ELEMENTS:
            raise InputError(
                f"{element}: a local potential can be fitted only for {', '.join(FIT_ELEMENTS)}. "
                'H and He have built-in ones, and the other elements need the method "kohn-sham"'
            )
        xc = flag_choice("--xc", xc, _FUNCTIONALS)
        if file:
            return cls(read_pseudopotential(file, symbol), file.absolute(), xc)
        [species] = load_species(SystemSettings.model_construct(), [symbol], has_orbitals=True)
        return cls(species, None, xc)

    def solved(self, executor: Executor, begin: Callable[[str], None]) -> Reference:
        return Reference.of(self.species, self.file, executor, begin)


@dataclass(frozen=True, eq=False)
class FittedPotential:
    """A local potential for a functional, with its errors by method and lattice."""

    ion: SoftIon
    xc: str
    reference: Reference
    errors: dict[str, dict[str, LatticeError]]

    @classmethod
    def of(
        cls, reference: Reference, xc: str, executor: Executor, begin: Callable[[str], None]
    ) -> "FittedPotential":
        ion = Fit(reference, xc, executor).solve(begin)
        begin(f"testing {ion.symbol}")
        with Trial.of(ion, xc, executor) as trial:
            errors = {method: trial.errors(reference, method) for method in METHODS}
        return cls(ion, xc, reference, errors)

    @property
    def species(self) -> Species:
        return self.ion.species("the fit", self.xc)
