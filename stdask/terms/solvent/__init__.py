"""A continuum solvent: the soft spheres of Fisicaro et al., JCTC 13, 3829 (2017)."""
