"""What gets built, and at what prices."""
