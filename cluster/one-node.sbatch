#!/bin/bash
# On the cores of one node, without MPI:  sbatch one-node.sbatch INPUT.toml RESULT.zarr
# It saves its state before the time limit. Submit it again to go on.
#SBATCH --job-name=stdask
#SBATCH --time=01:00:00
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --signal=B:USR1@300

# With exec, the signal reaches stdask and not the shell.
exec stdask run "$1" -o "$2" --resume
