"""Verdicts, merges, splits and levels, with their stored entries. Start at `analysis.py`."""
