"""Expand a model over the new points of a set. Private."""
