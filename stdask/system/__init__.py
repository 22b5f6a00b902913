"""What is simulated: the grid, ions, model potentials and pair interactions."""
