"""The timing constants of a Kohn–Sham pass, which workflows/benchmarks/kohn_sham_timing.py fits.

Their ratios decide whether and how a cell is cut, so new values change the default answers of large
systems. Each time is in seconds of one core for one pass, and its comment says what it multiplies.
"""

TIMING = {
    # Plane waves, for one box, k-point and spin with complex orbitals
    "task": 6e-3,  # s, once
    "band_wave": 4e-7,  # s × bands × plane waves
    "with_projectors": 3.0,  # a factor on band_wave, with nonlocal pseudopotentials
    "band_pair_wave": 4e-10,  # s × bands² × plane waves
    # Atomic orbitals on the grid, for one spin and with a pass's share of the forces
    "point_function": 2e-9,  # s × points × the functions that reach a point's block
    "point_pair": 7e-11,  # s × points × the square of those functions
    # Atomic orbitals in a whole cell, for one k-point and spin
    "cell_element": 4e-9,  # s × the elements of a sparse matrix
    "cell_cube": 2e-10,  # s × functions³
    "cell_complex": 3.0,  # a factor on cell_cube, at a k-point with complex orbitals
    # Atomic orbitals in one cluster, for one spin
    "cluster_square": 1e-7,  # s × functions²
    "cluster_cube": 1.4e-10,  # s × functions³
    # Atomic orbitals in one box, for one spin
    "box_element": 6e-8,  # s × the elements of a sparse matrix × √k-points
    "box_cube": 9e-11,  # s × functions³ × k-points
    "box_complex": 3.5,  # a factor on box_cube, at a k-point with complex orbitals
    "box_matrix_share": 0.6,  # a factor on the grid's time in the box, for the potential's matrix
}

# The script does not fit the constants of the cuts.
PLANE_WAVE_POWER, ATOMIC_ORBITAL_POWER = 1.9, 2.7
"""A box's time grows as its length to this power. Plane waves cost the square, but of two boxes
that cost alike the longer errs less. Atomic orbitals cost the cube, and some lower powers."""
WORTH_BOXES, WORTH_CLUSTERS = 1.6, 1.2
"""A cut adds an error, so it must save this factor of the time. Clusters err less than boxes."""
