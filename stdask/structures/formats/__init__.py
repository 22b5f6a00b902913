"""One reader for each family of structure files. Lengths are in ångström, as in ASE.

tests/structures/test_libraries.py shows for each format what ASE or gemmi alone would misread.
"""
