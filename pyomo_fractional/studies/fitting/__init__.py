"""Fit a model to readings in time or in frequency. Private."""
