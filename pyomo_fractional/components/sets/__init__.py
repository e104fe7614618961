"""Time sets, their labels and units, and the trajectories that they index. Private."""
