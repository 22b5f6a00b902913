"""Studies of many structures, which are shared among the workers."""
