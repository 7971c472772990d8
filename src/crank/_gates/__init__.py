"""A few genes and thresholds that pick a group's cells out. Start at `finding.py`."""
