"""The steps of a fit, each a set of tasks."""
