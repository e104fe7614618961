"""Give meaning to the values at the first point of a horizon, which has no weight."""
