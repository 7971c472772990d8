"""Models that give membership and edge probabilities."""
