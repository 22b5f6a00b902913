"""What the result of `stdask eos` holds, and the doubts about its fit."""

import numpy as np

from stdask.arrays import Array
from stdask.job.describe import describe_setup
from stdask.job.stepping.optimiser import Optimiser
from stdask.job.stepping.relax import describe_fixed
from stdask.job.studies.eos.fit import BirchMurnaghan
from stdask.job.studies.eos.scan import Scan
from stdask.parallel.resources import Cores
from stdask.storage.answers import stacked_variables
from stdask.storage.result import Contents
from stdask.storage.stores import Variable

# The energies may scatter about the fit by this share of their span without a warning.
_ROUGH = 0.01
# The stresses may give a volume and a modulus that differ by these shares without a warning.
_VOLUME_DOUBT, _MODULUS_DOUBT = 0.005, 0.05
# The derivative of a solid's bulk modulus is mostly 4 to 6. One outside this range gets a warning.
_DERIVATIVES = 1.0, 9.0


def describe(scan: Scan, curve: BirchMurnaghan, optimiser: Optimiser | None) -> Contents:
    """The last scan and its fit. The result's own cell and positions are those of the minimum."""
    setup, best = scan.setup, scan.crystal_at(curve.volume)
    assert best.cell is not None
    variables = stacked_variables(scan.answers, "frame") | {
        "positions": Variable(("atom", "component"), best.positions, "bohr"),
        "frame_volume": Variable(("frame",), scan.volumes, "bohr^3"),
    }
    misfit = float(np.std(scan.energies - curve.energies(scan.volumes)))
    facts = {
        **curve._asdict(),
        "misfit": misfit,
        "converged": scan.is_finished and not scan.has_spin_jump,
        "relaxed": bool(optimiser) and scan.is_finished,
        "spin_jump": scan.has_spin_jump,
        "cell": best.cell.tolist(),
    }
    notes = _rough_doubts(misfit / np.ptp(scan.energies))
    if (stress := variables.get("frame_stress")) is not None:
        pressures: Array = -np.trace(np.asarray(stress.data), axis1=1, axis2=2) / 3
        variables["frame_pressure"] = Variable(("frame",), pressures, "hartree/bohr^3")
        if not (optimiser and optimiser.constraints.others):  # A rigid bond bears some stress.
            other = curve.corrected_by(scan.volumes, pressures)
            facts |= {
                "volume_by_stress": other.volume,
                "bulk_modulus_by_stress": other.bulk_modulus,
            }
            notes += _stress_doubts(curve, other)
    if not _DERIVATIVES[0] < curve.bulk_modulus_derivative < _DERIVATIVES[1]:
        notes.append(
            f"the bulk modulus has a derivative of {curve.bulk_modulus_derivative:.1f}, where 4 to "
            "6 is usual. In a metal that mostly means too few method.kpoints; or raise eos.range"
        )
    general = describe_setup(setup, setup.layout(Cores(1)))
    result = general | Contents(variables, facts | {"warnings": notes})
    return result | describe_fixed(optimiser.constraints) if optimiser else result


def _rough_doubts(scatter: float) -> list[str]:
    if scatter < _ROUGH:
        return []
    return [
        f"the energies scatter about the fit by {scatter:.1%} of their span, so the bulk modulus "
        "is uncertain. If the structure stays the same throughout, raise method.kpoints, "
        "method.cutoff or eos.range"
    ]


def _stress_doubts(curve: BirchMurnaghan, other: BirchMurnaghan) -> list[str]:
    volume, modulus = other.volume / curve.volume - 1, other.bulk_modulus / curve.bulk_modulus - 1
    if abs(volume) < _VOLUME_DOUBT and abs(modulus) < _MODULUS_DOUBT:
        return []
    return [
        f"the stresses give a volume that differs by {volume:+.1%} from the fit's, and a bulk "
        f"modulus by {modulus:+.0%}; raise method.cutoff, or lower grid.spacing"
    ]
