"""Series of timed runs, which show how the cost grows with the system and falls with the cores."""
