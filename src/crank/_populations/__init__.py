"""Which clusters are populations: pure functions on arrays of genes, coordinates and edges."""
