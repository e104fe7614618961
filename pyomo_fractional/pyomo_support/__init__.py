"""What the package needs of Pyomo beyond its components: walkers, a writer and patches. Private."""
