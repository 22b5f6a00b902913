"""Advice for the user whose run has not converged."""

from collections.abc import Mapping, Sequence
from typing import Any

from stdask.input.functionals import is_gga
from stdask.input.methods import KINETIC_FUNCTIONALS

_RECENT = 8  # A loop has stalled if this many iterations have not halved its residual.


def advice(facts: Mapping[str, Any], residuals: Sequence[float]) -> str:
    """Why a run stopped, and what to try. `facts` are the result's attributes."""
    recent, earlier = residuals[-_RECENT:], residuals[:-_RECENT]
    settings = facts["settings"]
    method, smearing = settings["method"]["name"], settings["method"]["smearing"]
    xc, spin = settings["interaction"]["xc"] or "", settings["system"].get("spin")
    if facts.get("orbital_error", 0) > max(residuals[-1], 3 * settings["scf"]["tolerance"]):
        remedy = (
            f"the orbitals still err by {facts['orbital_error']:.1e}: try more method.smearing, "
            "or a larger scf.tolerance"
        )
    elif not earlier or min(recent) < min(earlier) / 2:
        remedy = "continue with --resume, or raise scf.max_iterations"
    elif method in KINETIC_FUNCTIONALS:
        remedy = "it has stalled: try a finer grid or a larger scf.tolerance, and in vacuum lkt"
    elif is_gga(xc) and (method in ("tf", "stv") or (spin and method in ("st7", "st7-finite"))):
        remedy = f"{method} does not settle with a gradient functional here; use an LDA, or st5"
    else:
        remedy = (
            f"it has stalled: try method.smearing = {max(2 * smearing, 0.03):.2g}, "
            "a finer grid or a larger scf.tolerance"
        )
    return f"the residual is {residuals[-1]:.1e} after {len(residuals)} iterations; {remedy}"
