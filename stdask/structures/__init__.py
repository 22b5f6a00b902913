"""From a user's structure file to checked atoms in their cell."""
