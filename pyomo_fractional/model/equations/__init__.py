"""The equations, limits and integrands as functions of time, free of any mesh. Private."""
