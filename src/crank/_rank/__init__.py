"""The ranking: its tables, its stored entry, and the functions that work on any network."""
