"""Pure functions on per-cluster sums: which clusters are one population, and what each one is."""
