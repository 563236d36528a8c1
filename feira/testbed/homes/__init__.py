"""What goes on in a simulated home beside its meter data: made-up profiles, cars and hot water."""
