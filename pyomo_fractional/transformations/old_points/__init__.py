"""Extend, or else refuse, what was written for the points that a set had before its first mesh."""
