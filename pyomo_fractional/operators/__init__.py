"""Linear time-invariant operators, apart from any variable or discretisation. Private."""
