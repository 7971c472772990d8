"""Run the core on named input, and put what it finds into labelled tables."""
