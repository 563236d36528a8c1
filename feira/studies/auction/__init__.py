"""Clearing a table of orders."""
