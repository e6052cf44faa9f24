"""Fits of summary statistics. They supply a working set of their own, and then go through the one search."""
