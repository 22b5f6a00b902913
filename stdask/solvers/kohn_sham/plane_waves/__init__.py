"""Orbitals in plane waves, for a whole cell or fragment by fragment.

Fragments are the divide-and-conquer scheme of Yang, Phys. Rev. Lett. 66, 1438 (1991), in the
plane-wave form of Shimojo et al., J. Chem. Phys. 140, 18A529 (2014).
"""
