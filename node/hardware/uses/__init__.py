"""How a real household uses its car and its hot water, made out from the devices' readings."""
