"""Read what users pass into the core's arrays, or say what is wrong with it."""
