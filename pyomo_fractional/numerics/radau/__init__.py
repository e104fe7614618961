"""Radau elements, and the derivative's Galerkin matrix and history on them. Private."""
