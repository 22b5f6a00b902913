"""From a potential to a density: one interface, and one folder for each way."""
