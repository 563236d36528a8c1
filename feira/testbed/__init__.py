"""Whole communities on simulated time, and the yardsticks that they are measured against."""
