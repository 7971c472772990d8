"""Graphs read in row blocks, and the communities laid over them."""
