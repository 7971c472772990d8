"""CRank: the model, the metrics and their aggregation, and the functions for any network."""
