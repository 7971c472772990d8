"""Differential abundance and differential expression between samples, on arrays."""
