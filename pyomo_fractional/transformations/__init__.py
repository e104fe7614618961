"""Putting nodes on a set, expanding the model, and closing the period. Private."""
