"""The name under which `stdask submit` imports the check of a relaxation's output."""

from stdask.job.stepping.relax import check_relax_output

__all__ = ["check_relax_output"]
