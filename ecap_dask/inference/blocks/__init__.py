"""A genome as nearly independent blocks: where to cut it, a block's quick fit, and the shared prior."""
