"""Crediting a company's own generation to its sites."""
