"""The logistic likelihood, for a response with two classes."""
