"""Move a horizon on, for predictive control and estimation. Private."""
