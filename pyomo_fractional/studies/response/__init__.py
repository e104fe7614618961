"""A model's frequency response. Private."""
