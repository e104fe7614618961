"""The components, the formulations they emit, and the transformation. Private."""
