"""A run on disk: its manifest, checkpoints and locks."""
