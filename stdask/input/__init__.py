"""The input file: its keys, units and limits. It imports no physics, so errors come quickly."""
