"""The points of a time set, and an operator's equalities on them. Private."""
