"""Whether a solution can be trusted. Private."""
