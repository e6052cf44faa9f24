"""Errors that are skewed, heavy-tailed or of unequal size. learning.py puts the parts together."""
