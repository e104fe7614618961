"""Whether the points resolve the solution. Private."""
