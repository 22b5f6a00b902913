"""The printed rows on a relaxation, from the dict that `view.summary.summarize` gives."""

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
    """How a relaxation has ended, in words, from its result's attributes. Step 0 is not counted."""
    steps = counted(facts["steps"] - 1, "step")
    if facts["converged"]:
        return f"relaxed in {steps}"
    if not facts["scf_converged"]:
        remedy = advice(facts, [record["residual"] for record in facts["history"]])
        return f"NOT CONVERGED in step {facts['steps']}: {remedy}"
    return f"NOT RELAXED after {steps}; continue with --resume"


def step_rows(facts: Mapping[str, Any]) -> Rows:
    """The rows on the change of force, stress and energy since step 0, also for a running job."""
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
