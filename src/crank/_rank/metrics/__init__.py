"""One value per community, one family of metrics per module."""
