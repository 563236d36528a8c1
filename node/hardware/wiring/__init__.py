"""What meters and controls share: the ways into a house's equipment, units, and how a fault is told."""
