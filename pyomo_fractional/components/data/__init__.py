"""Data as people have them: tables, and what came before the start. Private."""
