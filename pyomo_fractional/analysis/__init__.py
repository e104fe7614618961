"""Reading a model: its trajectories, linearisation and scales, and the checks. Private."""
