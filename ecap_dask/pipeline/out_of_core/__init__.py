"""Searching a matrix that exceeds the memory budget."""
