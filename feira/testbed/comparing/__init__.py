"""Runs side by side: their variants, their ranking, and the hours and months that they are compared by."""
