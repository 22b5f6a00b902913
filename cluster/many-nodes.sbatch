#!/bin/bash
# On several nodes, through MPI:  sbatch many-nodes.sbatch INPUT.toml RESULT.zarr
# It saves its state before the time limit. Submit it again to go on.
#SBATCH --job-name=stdask
#SBATCH --time=01:00:00
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --signal=USR1@300

# Load the site's MPI here.

# Without a plugin no task finds another. Open MPI needs pmix; MPICH and Intel MPI take pmi2.
if mpiexec --version 2>&1 | grep -q open-mpi; then plugin=pmix; else plugin=pmi2; fi
srun --mpi="$plugin" --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit \
    stdask run "$1" -o "$2" --resume --mpi
