"""The real house: its meters, its controls, the ways to reach them, and their health."""
