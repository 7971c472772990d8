"""Ways to combine several metrics into one ranking."""
