"""One reader for each family of structure files. Lengths are in ångström, as in ASE."""
