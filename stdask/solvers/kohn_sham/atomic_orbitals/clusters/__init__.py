"""Fragments of organic matter: clusters that are cut from the sparse matrices."""
