"""Interpolation, tables and plots. Private."""
