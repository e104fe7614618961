"""Choosing and running solvers, multistart, the pi test and refinement. Private."""
