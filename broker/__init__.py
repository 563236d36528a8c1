"""How messages travel. Nothing here knows about markets."""
