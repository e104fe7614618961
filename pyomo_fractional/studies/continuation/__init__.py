"""Follow a cycle through a parameter. Private."""
