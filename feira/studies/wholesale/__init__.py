"""The contract market's equilibrium, and what gets built."""
