"""What a modeller declares, and the time axis. Private."""
