"""Month-end: audits, corrections, statements and closing."""
