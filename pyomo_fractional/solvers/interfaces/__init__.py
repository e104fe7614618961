"""Find a solver, and call it through any of Pyomo's interfaces. Private."""
