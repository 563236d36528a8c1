"""The wholesale contract market and its equilibrium."""
