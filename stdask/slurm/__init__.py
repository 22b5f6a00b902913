"""Runs as Slurm jobs: what a site offers, the batch script, and handing it to `sbatch`."""
