"""CRank on arrays. It imports no other part of the package. Start at `recipe.py`."""
