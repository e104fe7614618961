"""Reading a solved model: interpolation, diagnosis, costates, tables and plots. Private."""
