"""Verdicts, joins, splits and levels: what `_populations` finds, as tables and sentences."""
