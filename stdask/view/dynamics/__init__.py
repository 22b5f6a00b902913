"""What is shown of a trajectory: its course, its structure and its diffusion."""
