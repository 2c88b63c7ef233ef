"""Scores of predictions and of columns, on arrays."""
