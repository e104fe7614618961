"""The sizes of a model's variables, constraints and objective. Private."""
