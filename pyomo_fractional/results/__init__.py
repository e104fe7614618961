"""Interpolation, costates, tables and plots. Private."""
