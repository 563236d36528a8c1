"""Workers: one run's nodes, spread over processes and machines."""
