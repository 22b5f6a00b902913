"""Results, checkpoints and the lock on an output."""
