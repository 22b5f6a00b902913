"""Atomic orbitals at linear cost: each core of the grid takes its density from a cluster around it.

That is divide and conquer, W. Yang, Phys. Rev. Lett. 66, 1438 (1991), with cores that share out the
points and not the functions. Mulliken's shares depend on far more distant atoms.
"""
