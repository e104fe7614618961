"""What a modeller declares. Private."""
