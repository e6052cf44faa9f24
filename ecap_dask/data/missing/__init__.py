"""Numbers that stand for a missing value."""
