"""A real community: founding it, enrolling members, and running broker, coordinator and nodes as services."""
