"""Fragments of crystals and metals: each is a periodic cell of its own, at a twisted k-point.

A cluster's surface would reflect their long-ranged orbitals. A box whose faces match has none.
"""
