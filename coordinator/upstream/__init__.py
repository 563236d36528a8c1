"""What lies upstream of a community: allocation, contract equilibrium and expansion."""
