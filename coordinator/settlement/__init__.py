"""From a slot's readings to what each member pays. No I/O and no clock."""
