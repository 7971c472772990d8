"""Text files as people and spreadsheets leave them, and CSV that is safe for spreadsheets."""
