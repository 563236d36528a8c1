"""Reading and writing that knows no feature."""
