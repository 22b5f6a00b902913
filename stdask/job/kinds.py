"""The table of jobs. The commands, the Python calls and all that shows a result go through it.

Each part is named as "module:object" and imported on first use, so that help and errors are quick.
"""

import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stdask.input.settings import Settings
    from stdask.job.interface import Job
    from stdask.job.journal import Mode
    from stdask.storage.output import Output


@dataclass(frozen=True)
class JobKind:
    """One kind of job: its command, and the code that computes and shows it."""

    name: str
    purpose: str
    """The line of help on its command."""
    job: str
    """Its subclass of `job.interface.Job`, which checks, plans and computes."""
    report: str
    """Its subclass of `cli.report.JobReport`, which prints the progress and the outcome."""
    info_rows: str
    """Its function of the facts and the path of a result, which gives the rows of `info`."""
    view: str
    """Its subclass of `view.interface.View`, which gives facts, figures and frames."""

    def job_for(self, settings: "Settings", output: "Output | None", mode: "Mode") -> "Job":
        """The checked job. An [md] table warms the electrons of every job, as of its dynamics."""
        if "md" in settings.job_tables:
            from stdask.job.dynamics.electrons import with_warm_electrons

            settings = with_warm_electrons(settings)
        job_class: type[Job] = pkgutil.resolve_name(self.job)
        return job_class.of(settings, output, mode)


KINDS = {
    kind.name: kind
    for kind in (
        JobKind(
            "run",
            "Solve for the self-consistent density, and store it as Zarr.",
            "stdask.job.single_point:SinglePoint",
            "stdask.cli.report:Report",
            "stdask.cli.run_rows:info_rows",
            "stdask.view.field_result:FieldResultView",
        ),
        JobKind(
            "relax",
            "Move the atoms, and the cell if asked, to the nearest minimum.",
            "stdask.job.stepping.relax_job:RelaxJob",
            "stdask.cli.relax_report:RelaxReport",
            "stdask.cli.run_rows:info_rows",
            "stdask.view.field_result:FieldResultView",
        ),
        JobKind(
            "md",
            "Run molecular dynamics at constant energy, temperature or pressure.",
            "stdask.job.dynamics.job:DynamicsJob",
            "stdask.cli.md_report:DynamicsReport",
            "stdask.cli.md_rows:info_rows",
            "stdask.view.dynamics.view:DynamicsView",
        ),
        JobKind(
            "neb",
            "Find the barrier between two structures, with a climbing image.",
            "stdask.job.studies.neb.study:NebJob",
            "stdask.cli.study_report:ComparisonReport",
            "stdask.cli.study_rows:info_rows",
            "stdask.view.neb:NebView",
        ),
        JobKind(
            "phonons",
            "Compute a crystal's phonons or a molecule's modes.",
            "stdask.job.studies.phonons.study:PhononsJob",
            "stdask.cli.study_report:ComparisonReport",
            "stdask.cli.study_rows:info_rows",
            "stdask.view.phonons:PhononsView",
        ),
        JobKind(
            "eos",
            "Fit an equation of state: the volume and the bulk modulus.",
            "stdask.job.studies.eos.study:EosJob",
            "stdask.cli.study_report:ComparisonReport",
            "stdask.cli.study_rows:info_rows",
            "stdask.view.eos:EosView",
        ),
        JobKind(
            "batch",
            "Compute the energies and forces of many frames or files.",
            "stdask.job.studies.batch.job:BatchJob",
            "stdask.cli.batch_report:BatchReport",
            "stdask.cli.batch_rows:info_rows",
            "stdask.view.batch:BatchView",
        ),
    )
}


def kind_asked_by(settings: "Settings") -> JobKind:
    """The job whose table the input has. Without any it is `run`, and several are refused."""
    names = settings.job_tables + ["batch"] * settings.system.has_frames
    if len(names) > 1:
        raise settings.fault(
            f"the input has the keys of several jobs, {' and '.join(names)}; "
            f"choose one, as with --job {names[0]}"
        )
    return KINDS[names[0] if names else "run"]


def kind_stored_in(facts: Mapping[str, Any]) -> JobKind:
    """The job that wrote these attributes or this progress. Releases up to 0.2 did not name it."""
    has_steps = "steps" in facts or "step_history" in facts
    return KINDS[facts.get("job", "relax" if has_steps else "run")]
