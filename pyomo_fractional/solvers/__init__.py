"""Solve or simulate a model once. Private."""
