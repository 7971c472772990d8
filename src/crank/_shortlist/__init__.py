"""The few groups that are real and that answer the user's question. Start at `making.py`."""
