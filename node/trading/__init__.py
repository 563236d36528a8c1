"""A node's side of the three mechanisms."""
