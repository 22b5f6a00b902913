"""A relaxation in words, from what `summarize` knows of it."""

from collections.abc import Mapping
from typing import Any

from ase.units import Bohr, GPa, Hartree

from stdask.cli.terminal import Rows
from stdask.job.diagnosis.advice import advice
from stdask.words import counted


def in_ev_per_angstrom(force: float) -> float:
    return force * Hartree / Bohr


def in_gpa(stress: float) -> float:
    return stress * Hartree / Bohr**3 / GPa


def relax_state(facts: Mapping[str, Any]) -> str:
    """How the relaxation of a result has ended. Step 0 is the input, and is not counted."""
    steps = counted(facts["steps"] - 1, "step")
    if facts["converged"]:
        return f"relaxed in {steps}"
    if not facts["scf_converged"]:
        remedy = advice(facts, [record["residual"] for record in facts["history"]])
        return f"NOT CONVERGED in step {facts['steps']}: {remedy}"
    return f"NOT RELAXED after {steps}; continue with --resume"


def step_rows(facts: Mapping[str, Any]) -> Rows:
    """The change of force, stress and energy since step 0, in a result or in a running job."""
    if not (steps := facts.get("step_history")):
        return []
    first, last = steps[0], steps[-1]
    before, now = (in_ev_per_angstrom(step["max_force"]) for step in (first, last))
    rows = [("force", f"at most {now:.4f} eV/A, from {before:.4f}")]
    if last["max_stress"]:
        before, now = (in_gpa(step["max_stress"]) for step in (first, last))
        rows += [("stress", f"at most {now:.3f} GPa, from {before:.3f}")]
    change = (last["energy"] - first["energy"]) * Hartree
    return [*rows, ("change", f"{change:+.4f} eV since step 0")]
