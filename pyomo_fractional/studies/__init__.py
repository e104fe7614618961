"""Whatever solves repeatedly. Private."""
