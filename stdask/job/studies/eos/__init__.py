"""An equation of state: the energy of a crystal against its volume."""
