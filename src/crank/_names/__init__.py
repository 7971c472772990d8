"""Name the groups: marker lists, suggestions, and the decisions that users make."""
