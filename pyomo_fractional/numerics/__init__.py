"""Numerical methods on arrays, with no Pyomo. Private."""
