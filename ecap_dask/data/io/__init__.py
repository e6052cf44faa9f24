"""From a path or a URL to bytes, lines and tables."""
