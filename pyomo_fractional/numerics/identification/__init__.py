"""Frequency responses and least squares, on arrays. Private."""
