"""Make a model periodic over a ContinuousSet. Private."""
