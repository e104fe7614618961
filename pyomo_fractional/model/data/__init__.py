"""A model's data as functions of time, read from its rules. Private."""
