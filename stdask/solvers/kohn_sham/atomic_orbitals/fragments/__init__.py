"""Atomic orbitals at linear cost: what `clusters` and `boxes` share.

Each core of the grid takes its density from the levels of a small system around it, and all have
one μ. That is divide and conquer, W. Yang, Phys. Rev. Lett. 66, 1438 (1991), with cores that share
out the points and not the functions. Mulliken's shares depend on far more distant atoms.
"""
