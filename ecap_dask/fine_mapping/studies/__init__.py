"""The summary statistics of several studies, each with its own LD."""
