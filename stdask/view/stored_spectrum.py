"""The density of states of a store, ready to be drawn."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import chemical_symbols
from ase.formula import Formula

from stdask.errors import InputError
from stdask.orbitals.dos import DensityOfStates
from stdask.storage.levels import read_dos
from stdask.storage.result import content_of
from stdask.view.pictures import ANGSTROM, ATOMIC, spelt_formula, title_of
from stdask.view.spectra import LabelledSpectrum


def stored_spectrum(
    path: Path, store: Any, in_hartree: bool, remark: Callable[[str], None]
) -> LabelledSpectrum:
    """The spectrum of a result, or of its bands or dos. A model's is never converted to eV."""
    facts, elements, title = store.attrs, [], title_of(path)
    if content_of(facts) == "orbitals":
        raise InputError(f"{path}: holds orbitals; the density of states is in their result")
    if formula := _formula(store):
        elements = sorted(Formula(formula).count(), key=chemical_symbols.index)
        title = spelt_formula(formula)
    dos = read_dos(store) or _computed_dos(store, remark)
    if "cuts" in facts and max(facts["fragments"]) > 1:
        remark("Ripples finer than about 1 eV come from the boxes; `stdask dos` averages them out.")
    units = ATOMIC if in_hartree or not elements else ANGSTROM
    doubt = "" if facts["converged"] else ", NOT CONVERGED"
    return LabelledSpectrum(dos, facts["mu"], elements, units, title + doubt)


def _formula(store: Any) -> str:
    if "atomic_numbers" not in store:
        return store.attrs.get("formula", "")
    numbers, counts = np.unique(store["atomic_numbers"][...], return_counts=True)
    symbols = (chemical_symbols[number] for number in numbers)
    return Formula.from_dict(dict(zip(symbols, counts.tolist(), strict=True))).format("hill")


def _computed_dos(store: Any, remark: Callable[[str], None]) -> DensityOfStates:
    from stdask.job.fixed_potential import FixedPotential
    from stdask.job.stored import StoredResult
    from stdask.parallel.executor import Threads

    fixed = FixedPotential.of_result(StoredResult.of(store), Threads())
    remark("The result holds no density of states, so one pass is made in its potential.")
    return fixed.levels(thrifty=True).dos
