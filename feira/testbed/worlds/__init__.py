"""Where a run's parties live: their simulated time, and what carries their messages."""
