"""Finding and reading a matrix: from paths, URLs and Python objects to a ``Matrix``."""
