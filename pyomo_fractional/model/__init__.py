"""The user's model as a dynamic system: roles, equations, scales and linearisation. Private."""
