"""The rules of a model along time, and how their members follow data that change. Private."""
