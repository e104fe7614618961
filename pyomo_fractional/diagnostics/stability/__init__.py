"""Whether a cycle is stable. Private."""
