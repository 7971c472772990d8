"""Run the core, and put what it finds into labelled tables."""
