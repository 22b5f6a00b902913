"""Bases for some pseudopotentials, from their training systems on the workers."""

import warnings
from collections.abc import Mapping, Sequence

from stdask.bases import library
from stdask.bases.basis import Basis
from stdask.bases.outline import outline
from stdask.errors import StdaskWarning
from stdask.input.basis import SIZES
from stdask.parallel.lazy import Lazy
from stdask.pseudopotentials import functionals, spms
from stdask.pseudopotentials.formats import read_pseudopotential
from stdask.pseudopotentials.species import Species
from stdask.solvers.interface import Workshop
from stdask.solvers.kohn_sham.fitting.contraction import contract
from stdask.solvers.kohn_sham.fitting.systems import System, systems_for
from stdask.solvers.kohn_sham.fitting.training import training_for

# The share of a fit's time that solving the training systems takes, for the progress bar.
_TRAINING_SHARE = 0.8


def found_or_fitted(species: Species, name: str, workshop: Workshop) -> Basis:
    """The basis from the library, or else a new fit, which is kept for later runs."""
    if found := library.find(species, name):
        return found
    workshop.begin(f"fitting the {name} basis of {species.symbol}")
    basis = fit_bases([species], [name], workshop)[name][species.symbol]
    try:
        library.keep(basis)
    except OSError as error:
        warnings.warn(
            f"the basis of {basis.symbol} could not be kept in {library.cache_folder()} ({error}), "
            "so the next run will fit it again; set STDASK_CACHE to a folder that can be written",
            StdaskWarning,
            stacklevel=2,
        )
    return basis


def fit_bases(
    species: Sequence[Species], names: Sequence[str], workshop: Workshop
) -> dict[str, dict[str, Basis]]:
    """Bases by size and element, fitted together. Other atoms are those of the default table."""
    systems = {system.name: system for ion in species for system in systems_for(ion.symbol)}
    present, bases = _participants(species, names, list(systems.values()))
    made_for = species[0].functional
    xc = made_for if made_for and functionals.is_known(made_for) else "pbe"
    runner = workshop.runner
    arguments = (present, bases, xc, workshop.converge)
    calls = [Lazy(training_for, system, *arguments) for system in systems.values()]
    # The systems are solved in batches, since tasks on other workers cannot report their progress.
    for start in range(0, len(calls), 2 * runner.cores):
        runner.run(keep=(batch := calls[start : start + 2 * runner.cores]))
        workshop.advance(_TRAINING_SHARE * len(batch) / len(calls))
    fitted = runner.run(*(Lazy(contract, bases[name], calls, name) for name in names))
    workshop.advance(1 - _TRAINING_SHARE)
    return dict(zip(names, fitted, strict=True))


def _participants(
    species: Sequence[Species], names: Sequence[str], systems: Sequence[System]
) -> tuple[dict[str, Species], Mapping[str, Mapping[str, Basis]]]:
    """The species of all atoms, and their bases by size. Other elements take their largest."""
    fitted = {element.symbol: element for element in species}
    others = sorted({symbol for system in systems for symbol in system.symbols} - fitted.keys())
    partners = {symbol: read_pseudopotential(spms.files()[symbol], symbol) for symbol in others}
    best = {symbol: library.shipped(SIZES[-1])[symbol] for symbol in others}
    bases = {name: best | {ion.symbol: outline(ion, name) for ion in species} for name in names}
    return fitted | partners, bases
