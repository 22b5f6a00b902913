"""`stdask batch`: many unrelated structures, each with the defaults of a run of its own."""

from stdask.job.studies.batch.job import BatchJob

__all__ = ["BatchJob"]
