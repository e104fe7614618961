"""Trigonometric interpolation, and the derivative's symbol and circulant matrix. Private."""
