"""Measurements. `python -m benchmarks` runs them all; each also runs by itself."""
