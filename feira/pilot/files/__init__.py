"""The files in an operator's folder and in a node's."""
