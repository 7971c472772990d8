"""Find the expression of an object, bring it to common units, and sum it by group."""
