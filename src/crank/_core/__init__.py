"""Pure functions on arrays: graph, then model, then metrics, then aggregation."""
