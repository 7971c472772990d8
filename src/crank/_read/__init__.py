"""Read clusters, and the evidence on them, from an object. Nothing here writes to it."""
