"""Solve a horizon element by element. Private."""
