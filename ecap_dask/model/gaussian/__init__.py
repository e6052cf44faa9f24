"""The Gaussian likelihood."""
