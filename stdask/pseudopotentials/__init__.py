"""The ions as the electrons see them: built in, or read from files."""
